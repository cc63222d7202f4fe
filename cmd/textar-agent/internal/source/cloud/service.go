//go:build linux

package cloud

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net/http"
	"strings"
	"time"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/provider"
	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/seed"
	"github.com/textaragent/textar-agent/internal/fetch"
	"github.com/textaragent/textar-agent/policy"
)

const (
	defaultEndpoint = "http://169.254.169.254"
	// serviceStall is short because the service runs on the machine's own host.
	serviceStall = 10 * time.Second
	// headStart is how long a service's first address is the only one asked.
	headStart = 500 * time.Millisecond
	// secondaryWait is the wait for a service after a drive or cloud-init has answered.
	secondaryWait = 2 * time.Second
	// optionalWait is the wait, under auto, for a service that many machines lack.
	optionalWait = 30 * time.Second
	// maxTokens bounds the tokens that one request asks for.
	maxTokens = 5
)

// session is the token that some services want with every request.
type session struct {
	// A PUT to path, with a lifetime in the header ttlHeader, returns the token.
	path, ttlHeader, ttl string
	// tokenHeader carries the token.
	tokenHeader string
}

// service is a client of a cloud's metadata service.
type service struct {
	Platform
	m      *seed.Search
	spec   policy.Source
	dialer provider.Dialer
	// token has the session's header. It is nil until the service has been asked for it.
	token http.Header

	// timeout, if not zero, bounds the wait for the service's first answer.
	// After that wait the service counts as not present, and absent says why.
	timeout time.Duration
	absent  error
	// secondary is set when the platform has already answered in another way.
	// The service then gets one try, and no temporary network.
	secondary bool
}

func newService(p Platform, search *seed.Search, spec policy.Source) *service {
	s := &service{Platform: p, m: search, spec: spec, secondary: search.Detected && search.Answered}
	s.dialer.Machine = search.Machine
	if s.secondary {
		s.timeout = secondaryWait
	} else if p.optional && search.Detected {
		s.timeout = optionalWait
	}
	s.at(p.endpoints...)
	if p.setUp != nil {
		p.setUp(s)
	}
	return s
}

// at sets the service's addresses, unless the policy gives one.
func (s *service) at(endpoints ...string) {
	if s.spec.Endpoint != "" {
		endpoints = []string{strings.TrimRight(s.spec.Endpoint, "/")}
	} else if endpoints == nil {
		endpoints = []string{defaultEndpoint}
	}
	s.endpoints = endpoints
	if !s.secondary {
		s.dialer.Needs = provider.NeedsOf(endpoints...)
	}
}

// source returns the source that asks the service.
func (s *service) source() provider.Source {
	src := provider.Source{
		Ref: s.spec.Name, Detail: fetch.Redact(s.spec.Endpoint), Network: s.dialer.Connect == nil, Needs: s.dialer.Needs,
		InstanceID: func(ctx context.Context) (string, error) { return s.id(ctx, s) },
		UserData:   func(ctx context.Context) ([]byte, error) { return s.userData(ctx, s) },
		Describe:   func(ctx context.Context, d *provider.Description) { s.describe(ctx, s, d) },
	}
	if s.values != nil {
		src.Values = func(ctx context.Context, v *provider.Values) error { return s.values(ctx, s, v) }
	}
	return src
}

// read is a [provider.ReadFunc].
func (s *service) read(ctx context.Context, path string, limit int64) ([]byte, error) {
	return s.request(ctx, path, fetch.Options{MaxSize: limit})
}

// request sends one request, with the service's headers besides those of opt. If the
// service wants a token, it fetches one first, and a new one when that has expired.
func (s *service) request(ctx context.Context, path string, opt fetch.Options) (data []byte, err error) {
	if s.session == nil {
		return s.send(ctx, path, opt)
	}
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

// send sends one request as it is, without fetching a token.
func (s *service) send(ctx context.Context, path string, opt fetch.Options) ([]byte, error) {
	header := http.Header{}
	maps.Copy(header, s.header)
	maps.Copy(header, opt.Header)
	opt.Header, opt.Direct, opt.Stall = header, true, serviceStall
	opt.RetryStatus = append(opt.RetryStatus, s.retryStatus...)
	switch {
	case s.absent != nil:
		return nil, s.absent
	case s.timeout == 0:
		return s.sendToAny(ctx, path, opt)
	case s.secondary:
		opt.Tries = 1
	}
	bounded, cancel := context.WithTimeout(ctx, s.timeout)
	defer cancel()
	data, err := s.sendToAny(bounded, path, opt)
	if answered(err) || errors.Is(err, provider.ErrTooLarge) || ctx.Err() != nil {
		s.timeout = 0
		return data, err
	}
	// The cause is not wrapped, or its status would be taken for an answer.
	s.absent = fmt.Errorf("%w (%s); name it in boot.sources to wait for it", provider.ErrNotPresent, err.Error())
	return nil, s.absent
}

// answered reports whether a request got a file, or word that there is none.
func answered(err error) bool { return err == nil || errors.Is(err, fs.ErrNotExist) }

// sendToAny returns the first endpoint's outcome, unless another answers before
// it. The others' failures say nothing about the service: they are IPv6
// addresses, which refuse where IPv6 access is not enabled.
func (s *service) sendToAny(ctx context.Context, path string, opt fetch.Options) ([]byte, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	opt.Dial = s.dialer.During(ctx)
	type reply struct {
		endpoint string
		data     []byte
		err      error
	}
	ask := func(endpoint string) reply {
		data, err := s.m.Get(ctx, endpoint+path, opt)
		return reply{endpoint, data, err}
	}
	others := make(chan *reply, len(s.endpoints))
	for _, endpoint := range s.endpoints[1:] {
		go func() {
			select {
			case <-ctx.Done():
			case <-time.After(headStart):
				if r := ask(endpoint); r.err == nil || opt.Method == "" && (answered(r.err) || errors.Is(r.err, provider.ErrTooLarge)) {
					others <- &r
					cancel()
					return
				}
			}
			others <- nil
		}()
	}
	best := ask(s.endpoints[0])
	cancel()
	for range s.endpoints[1:] {
		if r := <-others; r != nil && best.err != nil {
			best = *r
		}
	}
	if answered(best.err) || fetch.Status(best.err) == http.StatusMethodNotAllowed {
		s.endpoints = []string{best.endpoint}
	}
	return best.data, best.err
}

// patch sends a report in JSON.
func (s *service) patch(ctx context.Context, path, body string) error {
	_, err := s.request(ctx, path, fetch.Options{
		Method: http.MethodPatch, Header: http.Header{"Content-Type": {"application/json"}}, Body: []byte(body), MaxSize: provider.MetaLimit,
	})
	return err
}
