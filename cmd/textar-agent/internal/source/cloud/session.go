//go:build linux

package cloud

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"strings"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/provider"
	"github.com/textaragent/textar-agent/internal/fetch"
)

// maxTokens bounds the tokens that one request asks for.
const maxTokens = 5

// session is the token that some services want with every request.
type session struct {
	// A PUT to path, with a lifetime in the header ttlHeader, returns the token.
	path, ttlHeader, ttl string
	// tokenHeader carries the token.
	tokenHeader string
}

// requestInSession fetches a token first, and a new one when that has expired.
func (s *service) requestInSession(ctx context.Context, path string, opt fetch.Options) (data []byte, err error) {
	own := opt.Header
	for range maxTokens {
		if s.token == nil {
			s.token, err = s.askForToken(ctx)
			if err != nil {
				return nil, err
			}
		}
		opt.Header = s.token.Clone()
		maps.Copy(opt.Header, own)
		data, err = s.send(ctx, path, opt)
		if fetch.Status(err) != http.StatusUnauthorized {
			break
		}
		s.token = nil
	}
	return data, err
}

func (s *service) askForToken(ctx context.Context) (http.Header, error) {
	reply, err := s.send(ctx, s.session.path, fetch.Options{
		Method: http.MethodPut, Header: http.Header{s.session.ttlHeader: {s.session.ttl}}, MaxSize: provider.MetaLimit,
	})
	token := strings.TrimSpace(string(reply))
	switch status := fetch.Status(err); {
	case status == http.StatusForbidden:
		return nil, fmt.Errorf("the metadata service is switched off for this instance: %w", provider.ErrNotPresent)
	case status == http.StatusNotFound || status == http.StatusMethodNotAllowed:
		// Other clouds copy EC2's paths but not its tokens.
		return http.Header{}, nil
	case err != nil:
		return nil, err
	case token == "" || strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }):
		return nil, errors.New("the metadata service's reply is not a token")
	}
	return http.Header{s.session.tokenHeader: {token}}, nil
}
