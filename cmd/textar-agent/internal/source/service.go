//go:build linux

package source

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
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
	// headStart is how long a service's first address is the only one asked.
	headStart = 500 * time.Millisecond
	// secondaryWait is the wait for a service after a drive or cloud-init has answered.
	secondaryWait = 2 * time.Second
	// optionalWait is the wait, under auto, for a service that many machines lack.
	optionalWait = 30 * time.Second
)

// readFunc reads a file of a drive, directory or server, up to limit bytes.
// A missing file is fs.ErrNotExist.
type readFunc func(ctx context.Context, name string, limit int64) ([]byte, error)

// service is a client of a cloud's metadata service. Each cloud embeds it.
type service struct {
	label
	dialer
	// endpoints are the service's addresses. The first to answer is kept.
	endpoints []string
	// overridden is set when the policy gives the endpoint.
	overridden bool
	// detected is set when the service is asked only because of auto.
	detected bool

	header      http.Header
	retryStatus []int
	session     *session

	// patience, if not zero, bounds the wait for the service's first answer.
	// After that wait the service counts as not present, and absent says why.
	patience time.Duration
	absent   error
	// secondary is set when the platform has already answered in another way.
	// The service then gets one try, and no temporary network.
	secondary bool
}

// cloud makes a table line's find function from a cloud's constructor.
func cloud(build func(*service) provider) findFunc {
	return func(_ context.Context, s *search, spec policy.Source) []provider {
		return []provider{build(s.newService(spec))}
	}
}

func (s *search) newService(spec policy.Source) *service {
	svc := &service{label: label{ref: spec.Name, network: true}, dialer: dialer{m: s.Machine}, detected: s.detected}
	if spec.Endpoint == "" {
		svc.at(defaultEndpoint)
	} else {
		svc.at(strings.TrimRight(spec.Endpoint, "/"))
		svc.detail, svc.overridden = fetch.Redact(spec.Endpoint), true
	}
	if s.detected && s.answered {
		svc.secondary, svc.patience, svc.needs = true, secondaryWait, Needs{}
	}
	return svc
}

// at sets the service's addresses, unless the policy has.
func (s *service) at(endpoints ...string) {
	if s.overridden {
		return
	}
	if s.endpoints = endpoints; !s.secondary {
		s.needs = needsOf(endpoints...)
	}
}

// optional marks a service that a machine on its cloud may well be without.
func (s *service) optional() {
	if s.detected && !s.secondary {
		s.patience = optionalWait
	}
}

func (s *service) Needs() Needs { return s.needs }

// read is a [readFunc].
func (s *service) read(ctx context.Context, path string, limit int64) ([]byte, error) {
	return s.request(ctx, path, fetch.Options{MaxSize: limit})
}

// request sends one request, with the service's headers besides those of opt.
func (s *service) request(ctx context.Context, path string, opt fetch.Options) ([]byte, error) {
	if s.session != nil {
		return s.requestInSession(ctx, path, opt)
	}
	return s.send(ctx, path, opt)
}

// send is request with no token of its own.
func (s *service) send(ctx context.Context, path string, opt fetch.Options) ([]byte, error) {
	header := http.Header{}
	maps.Copy(header, s.header)
	maps.Copy(header, opt.Header)
	opt.Header, opt.Direct, opt.Stall = header, true, serviceStall
	opt.RetryStatus = append(opt.RetryStatus, s.retryStatus...)
	switch {
	case s.absent != nil:
		return nil, s.absent
	case s.patience == 0:
		return s.sendToAny(ctx, path, opt)
	case s.secondary:
		opt.Tries = 1
	}
	briefly, cancel := context.WithTimeout(ctx, s.patience)
	defer cancel()
	data, err := s.sendToAny(briefly, path, opt)
	if answered(err) || errors.Is(err, ErrTooLarge) || ctx.Err() != nil {
		s.patience = 0
		return data, err
	}
	// The cause is not wrapped, or its status would be taken for an answer.
	s.absent = fmt.Errorf("%w (%s); name it in boot.sources to wait for it", ErrNotPresent, err.Error())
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
	opt.Dial = s.during(ctx)
	type reply struct {
		endpoint string
		data     []byte
		err      error
	}
	ask := func(endpoint string) reply {
		data, err := s.m.get(ctx, endpoint+path, opt)
		return reply{endpoint, data, err}
	}
	others := make(chan *reply, len(s.endpoints))
	for _, endpoint := range s.endpoints[1:] {
		go func() {
			select {
			case <-ctx.Done():
			case <-time.After(headStart):
				if r := ask(endpoint); r.err == nil || opt.Method == "" && (answered(r.err) || errors.Is(r.err, ErrTooLarge)) {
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

// readID reads a file that is an instance id and nothing else.
func (s *service) readID(ctx context.Context, path string) (string, error) {
	reply, err := s.read(ctx, path, metaLimit)
	if err != nil {
		return "", err
	}
	return cleanID(string(reply))
}

// readUserData reads user-data that is served as it is.
func (s *service) readUserData(ctx context.Context, path string) ([]byte, error) {
	return orNone(s.read(ctx, path, s.m.MaxSize))
}

// readBase64 reads user-data that is served in base64.
func (s *service) readBase64(ctx context.Context, path string) ([]byte, error) {
	return s.m.decodeBase64(s.read(ctx, path, encodedSize(s.m.MaxSize)))
}

// patch sends a report in JSON.
func (s *service) patch(ctx context.Context, path, body string) error {
	_, err := s.request(ctx, path, fetch.Options{
		Method: http.MethodPatch, Header: http.Header{"Content-Type": {"application/json"}}, Body: []byte(body), MaxSize: metaLimit,
	})
	return err
}
