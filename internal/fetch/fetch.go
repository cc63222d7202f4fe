// Package fetch downloads over HTTP from a machine that may still be booting:
// the network can be down at first, and the server can be slow to start.
package fetch

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"net/http"
	"time"
)

// ErrTooLarge means that the body is longer than Options.MaxSize.
var ErrTooLarge = errors.New("the content is larger than the size limit")

// ErrCutShort means that the reply ended before its body did.
var ErrCutShort = errors.New("the reply was cut short")

const (
	defaultStall = 30 * time.Second
	maxRedirects = 10
	firstBuffer  = 16 << 10
)

// DialFunc opens a connection, as net.Dialer's DialContext does.
type DialFunc func(ctx context.Context, network, address string) (net.Conn, error)

// Options adjusts a download. The zero value is usable.
type Options struct {
	// MaxSize limits the body, in bytes. Zero means no limit.
	MaxSize int64
	// Progress is called as the body arrives. Total is -1 when it is unknown,
	// and done starts again from zero on a new try.
	Progress func(done, total int64)
	// OnRetry is called with the cause before each wait between tries.
	OnRetry func(cause error, wait time.Duration)
	// Tries limits the number of tries. Zero leaves that to the context.
	Tries int
	// Stall ends a try in which nothing arrives for this long. Zero means 30 s.
	Stall time.Duration
	// Backoff gives the wait after the nth failed try, from 1. Nil means [Backoff].
	Backoff func(n int) time.Duration
	// RetryStatus lists statuses to retry besides 408, 429 and 5xx.
	RetryStatus []int

	// Downloaded is told the version of a body that has arrived whole, or "" if the server gives none.
	// Given as Version to a later download of the same URL, it spares that an unchanged body.
	Downloaded func(version string)
	Version    string

	// Method is GET when empty.
	Method string
	// Header is sent with the request.
	Header http.Header
	// Body is sent with each try.
	Body []byte
	// Direct ignores the proxy variables and follows no redirect.
	Direct bool
	// HidePath keeps the URL's path out of errors too, since it may hold a token.
	HidePath bool
	// Dial replaces the system's dialer.
	Dial DialFunc
}

// Get returns the body at an http or https URL. It retries failed connections,
// bodies cut short, 408, 429 and 5xx until ctx ends, and then returns an error
// that wraps both the context's and that of the last try. Any other status but
// 200 and 204 is a *StatusError. Errors never show the URL's credentials or query.
func Get(ctx context.Context, url string, opt Options) ([]byte, error) {
	if err := CheckURL(url); err != nil {
		return nil, err
	}
	client := newClient(opt)
	defer client.CloseIdleConnections()
	body, err := retry(ctx, opt, func() ([]byte, error) { return try(ctx, client, url, opt) })
	if err != nil {
		return nil, fmt.Errorf("%s: %w", opt.Name(url), err)
	}
	return body, nil
}

func newClient(opt Options) *http.Client {
	// The bytes are wanted as stored: the caller unwraps compression itself.
	transport := &http.Transport{DialContext: opt.Dial, DisableCompression: true, MaxResponseHeaderBytes: 1 << 20}
	if opt.Direct {
		stay := func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
		return &http.Client{Transport: transport, CheckRedirect: stay}
	}
	transport.Proxy = http.ProxyFromEnvironment
	return &http.Client{Transport: transport, CheckRedirect: checkRedirect}
}

func checkRedirect(req *http.Request, via []*http.Request) error {
	// The Referer would hand a presigned query to the next server.
	req.Header.Del("Referer")
	// Any header may hold a token, and net/http drops only the standard ones.
	if req.URL.Hostname() != via[0].URL.Hostname() {
		req.Header = http.Header{"User-Agent": req.Header["User-Agent"], "Content-Type": req.Header["Content-Type"]}
	}
	switch {
	case req.Method != via[0].Method && req.Response.StatusCode == http.StatusMovedPermanently:
		return finalError("it has moved, and the redirect would drop what is posted; give the new URL")
	case len(via) > maxRedirects:
		return finalError("too many redirects")
	case req.URL.Scheme != "http" && req.URL.Scheme != "https":
		return finalError("redirected to a URL that is not http or https")
	case req.URL.Scheme == "http" && via[len(via)-1].URL.Scheme == "https":
		return finalError("redirected from https to http; give the http URL itself if that is meant")
	}
	return nil
}

// try makes one request.
func try(parent context.Context, client *http.Client, url string, opt Options) (body []byte, err error) {
	stall := cmp.Or(opt.Stall, defaultStall)
	ctx, cancel := context.WithCancel(parent)
	defer cancel()
	watchdog := time.AfterFunc(stall, cancel)
	defer watchdog.Stop()
	defer func() {
		if err != nil && ctx.Err() != nil && parent.Err() == nil {
			err = fmt.Errorf("nothing arrived for %v", stall)
		}
	}()

	req, err := http.NewRequestWithContext(ctx, opt.Method, url, bytes.NewReader(opt.Body))
	if err != nil {
		return nil, finalError("the request is not valid")
	}
	if opt.Header != nil {
		req.Header = opt.Header.Clone()
	}
	req.Header.Set("User-Agent", cmp.Or(req.Header.Get("User-Agent"), "textar-agent"))
	req.Host = cmp.Or(req.Header.Get("Host"), req.Host) // net/http ignores the header itself
	conditional := askIfChanged(req, url, opt.Version)
	resp, err := client.Do(req)
	if err != nil {
		return nil, scrub(err)
	}
	defer resp.Body.Close()
	if conditional && resp.StatusCode == http.StatusNotModified {
		return nil, ErrNotModified
	}
	if resp.StatusCode != http.StatusOK && resp.StatusCode != http.StatusNoContent {
		return nil, &StatusError{Code: resp.StatusCode, retryAfter: retryAfter(resp.Header, time.Now())}
	}
	body, err = readBody(resp, opt.MaxSize, func(done int64) {
		watchdog.Reset(stall)
		if opt.Progress != nil {
			opt.Progress(done, resp.ContentLength)
		}
	})
	if err == nil && opt.Downloaded != nil {
		opt.Downloaded(versionOf(url, resp.Header))
	}
	return body, err
}

func readBody(resp *http.Response, limit int64, arrived func(done int64)) ([]byte, error) {
	if limit <= 0 {
		limit = math.MaxInt64
	}
	tooLarge := fmt.Errorf("%w of %d bytes", ErrTooLarge, limit)
	if resp.ContentLength > limit {
		return nil, tooLarge
	}
	arrived(0)
	var body []byte
	for {
		if len(body) == cap(body) {
			body = append(make([]byte, 0, nextCapacity(int64(len(body)), resp.ContentLength, limit)), body...)
		}
		n, err := resp.Body.Read(body[len(body):cap(body)])
		body = body[:len(body)+n]
		if int64(len(body)) > limit {
			return nil, tooLarge
		}
		if n > 0 {
			arrived(int64(len(body)))
		}
		switch {
		case err == io.EOF:
			return body, nil
		case err != nil:
			return nil, fmt.Errorf("%w after %d bytes: %w", ErrCutShort, len(body), scrub(err))
		}
	}
}

// nextCapacity believes the announced length only once a sixteenth of it has
// arrived. So a lie costs little, and a large body is hardly ever copied. The
// spare byte is room for the read that finds the end, or the excess.
func nextCapacity(have, announced, limit int64) int64 {
	if announced >= have && announced/16 <= have {
		return announced + 1
	}
	return min(max(2*have, firstBuffer), limit) + 1
}
