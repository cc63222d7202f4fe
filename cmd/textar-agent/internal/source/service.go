//go:build linux

package source

import (
	"cmp"
	"context"
	"net/http"
	"strings"
	"time"

	"github.com/textaragent/textar-agent/internal/fetch"
	"github.com/textaragent/textar-agent/policy"
)

const (
	defaultEndpoint = "http://169.254.169.254"
	// serviceStall is short because the service runs on the machine's own host.
	serviceStall = 10 * time.Second
)

// readFunc reads a file of a drive, directory or server, up to limit bytes.
// A missing file is fs.ErrNotExist.
type readFunc func(ctx context.Context, name string, limit int64) ([]byte, error)

// service is a client of a cloud's metadata service. Each cloud embeds it.
type service struct {
	label
	m           *Machine
	endpoint    string
	header      http.Header
	retryStatus []int
}

// cloud makes a table line's find function from a cloud's constructor.
func cloud(build func(service) Source) func(context.Context, *search, policy.Source) []Source {
	return func(_ context.Context, s *search, spec policy.Source) []Source {
		l := label{ref: spec.Name, network: true}
		if spec.Endpoint != "" {
			l.detail = fetch.Redact(spec.Endpoint)
		}
		endpoint := cmp.Or(strings.TrimRight(spec.Endpoint, "/"), defaultEndpoint)
		return []Source{build(service{label: l, m: s.Machine, endpoint: endpoint})}
	}
}

func (s service) request(ctx context.Context, method, path string, limit int64) ([]byte, error) {
	return s.m.get(ctx, s.endpoint+path, fetch.Options{
		Method: method, Header: s.header, MaxSize: limit,
		Direct: true, Stall: serviceStall, RetryStatus: s.retryStatus,
	})
}

func (s service) read(ctx context.Context, path string, limit int64) ([]byte, error) {
	return s.request(ctx, http.MethodGet, path, limit)
}

// asID reads a reply that is an instance id and nothing else.
func asID(reply []byte, err error) (string, error) {
	if err != nil {
		return "", err
	}
	return cleanID(string(reply))
}
