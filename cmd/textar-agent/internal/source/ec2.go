//go:build linux

package source

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/textaragent/textar-agent/internal/fetch"
)

const (
	ec2EndpointIPv6 = "http://[fd00:ec2::254]"
	// ec2HeadStart is how long the IPv4 address is the only one asked.
	ec2HeadStart = 500 * time.Millisecond
	// ec2Tokens bounds the tokens that one read asks for.
	ec2Tokens = 5
)

type ec2 struct {
	service
	// alternate is a second endpoint, for an instance that has only IPv6.
	alternate  string
	hasSession bool
}

// onEC2 wants more than the UUID's prefix, which one machine in 2048 has by
// chance and would pay for with the whole timeout.
func onEC2(m *Machine) bool {
	marked := func(id string) bool {
		id = strings.ToLower(id)
		return strings.HasPrefix(id, "ec2") || strings.HasPrefix(swapUUID(id), "ec2")
	}
	if m.dmi("sys_vendor") == "Amazon EC2" || marked(m.text("/sys/hypervisor/uuid")) {
		return true
	}
	return marked(m.UUID()) && (marked(m.dmi("product_serial")) || strings.HasPrefix(m.dmi("board_asset_tag"), "i-"))
}

func newEC2(s service) Source {
	e := &ec2{service: s}
	if s.endpoint == defaultEndpoint {
		e.alternate = ec2EndpointIPv6
	}
	return e
}

func (e *ec2) InstanceID(ctx context.Context) (string, error) {
	return asID(e.readInSession(ctx, "/latest/meta-data/instance-id", metaLimit))
}

func (e *ec2) UserData(ctx context.Context) ([]byte, error) {
	return orNone(e.readInSession(ctx, "/latest/user-data", e.m.MaxSize))
}

func (e *ec2) readInSession(ctx context.Context, path string, limit int64) (data []byte, err error) {
	for range ec2Tokens {
		if !e.hasSession {
			if err := e.startSession(ctx); err != nil {
				return nil, err
			}
		}
		if data, err = e.read(ctx, path, limit); fetch.Status(err) != http.StatusUnauthorized {
			break
		}
		e.hasSession = false
	}
	return data, err
}

func (e *ec2) startSession(ctx context.Context) error {
	reply := e.askForToken(ctx)
	switch fetch.Status(reply.err) {
	case http.StatusForbidden:
		return fmt.Errorf("the metadata service is switched off for this instance: %w", ErrNotPresent)
	case http.StatusNotFound, http.StatusMethodNotAllowed:
		// Other clouds copy EC2's paths but not its tokens.
		e.header = nil
	default:
		if reply.err != nil {
			return reply.err
		}
		token := strings.TrimSpace(string(reply.token))
		if token == "" || strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }) {
			return errors.New("the metadata service's reply is not a token")
		}
		e.header = http.Header{"X-Aws-Ec2-Metadata-Token": {token}}
	}
	e.endpoint, e.alternate, e.hasSession = reply.endpoint, "", true
	return nil
}

type tokenReply struct {
	endpoint string
	token    []byte
	err      error
}

// askForToken returns the first token from either endpoint, or else the first
// endpoint's failure. The alternate refuses where IPv6 access is not enabled,
// which says nothing about the service.
func (e *ec2) askForToken(ctx context.Context) tokenReply {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	ask := func(endpoint string) tokenReply {
		s := service{m: e.m, endpoint: endpoint, header: http.Header{"X-Aws-Ec2-Metadata-Token-Ttl-Seconds": {"21600"}}}
		token, err := s.request(ctx, http.MethodPut, "/latest/api/token", metaLimit)
		return tokenReply{endpoint, token, err}
	}
	if e.alternate == "" {
		return ask(e.endpoint)
	}
	second := make(chan tokenReply, 1)
	go func() {
		defer close(second)
		select {
		case <-ctx.Done():
		case <-time.After(ec2HeadStart):
			if reply := ask(e.alternate); reply.err == nil {
				second <- reply
				cancel()
			}
		}
	}()
	first := ask(e.endpoint)
	cancel()
	if reply, ok := <-second; ok && first.err != nil {
		return reply
	}
	return first
}
