//go:build linux

package source

import (
	"context"
	"io/fs"
	"net/http"
	"slices"
	"time"

	"github.com/textaragent/textar-agent/internal/fetch"
	"github.com/textaragent/textar-agent/policy"
)

// remote is user-data on the user's own web server, with the machine's own id.
type remote struct {
	label
	m   *Machine
	url string
}

func findListedURL(_ context.Context, s *search, spec policy.Source) []provider {
	return []provider{remote{label{ref: "url " + fetch.Redact(spec.URL), network: true}, s.Machine, spec.URL}}
}

func (r remote) InstanceID(context.Context) (string, error) { return r.m.Identity().OwnID(), nil }

func (r remote) UserData(ctx context.Context) ([]byte, error) {
	data, err := r.m.get(ctx, r.url, fetch.Options{MaxSize: r.m.MaxSize})
	if fetch.Status(err) == http.StatusNotFound {
		// Unlike a cloud's 404, this one is often a typing mistake.
		r.m.logf("no user-data: %v", err)
	}
	return orNone(data, err)
}

// get downloads with the machine's settings. A final 404 is fs.ErrNotExist.
func (m *Machine) get(ctx context.Context, url string, opt fetch.Options) ([]byte, error) {
	if opt.Backoff = m.Backoff; opt.Dial == nil {
		opt.Dial = m.Dial
	}
	if m.Stall != 0 {
		opt.Stall = m.Stall
	}
	retries := 0
	opt.OnRetry = func(cause error, _ time.Duration) {
		// Ever more rarely, so that a long outage does not flood the console.
		if retries++; retries&(retries-1) == 0 {
			m.logf("%s: %v; trying again", fetch.Redact(url), cause)
		}
	}
	data, err := fetch.Get(ctx, url, opt)
	if fetch.Status(err) == http.StatusNotFound && !slices.Contains(opt.RetryStatus, http.StatusNotFound) {
		return nil, notFound{err}
	}
	return data, err
}

type notFound struct{ error }

func (e notFound) Unwrap() []error { return []error{e.error, fs.ErrNotExist} }
