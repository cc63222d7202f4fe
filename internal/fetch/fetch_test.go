package fetch

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"
)

// net/http reads the proxy variables once, and never uses them for loopback.
func TestMain(m *testing.M) {
	os.Setenv("HTTP_PROXY", "http://proxy.test:3128")
	os.Unsetenv("NO_PROXY")
	os.Unsetenv("no_proxy")
	m.Run()
}

func quick() Options {
	return Options{Backoff: func(int) time.Duration { return time.Millisecond }}
}

// serve answers with each handler in turn, and then with the last one.
func serve(t *testing.T, replies ...http.HandlerFunc) (url string, calls *atomic.Int64) {
	calls = new(atomic.Int64)
	s := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		replies[min(int(calls.Add(1)), len(replies))-1](w, r)
	}))
	t.Cleanup(s.Close)
	return s.URL, calls
}

func reply(code int, body string, header ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		for i := 0; i < len(header); i += 2 {
			w.Header().Set(header[i], header[i+1])
		}
		w.WriteHeader(code)
		fmt.Fprint(w, body)
	}
}

func raw(text string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		if conn, _, err := http.NewResponseController(w).Hijack(); err == nil {
			fmt.Fprint(conn, text)
			conn.Close()
		}
	}
}

func TestRecovers(t *testing.T) {
	for name, first := range map[string]http.HandlerFunc{
		"408":             reply(408, ""),
		"429":             reply(429, ""),
		"503":             reply(503, "busy"),
		"hung up":         raw(""),
		"cut short":       raw("HTTP/1.1 200 OK\r\nContent-Length: 99\r\n\r\nbun"),
		"absurd length":   raw("HTTP/1.1 200 OK\r\nContent-Length: 999999999999999\r\n\r\nbun"),
		"chunk cut short": raw("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n3\r\nbun\r\n"),
		"silent":          func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() },
		"silent halfway": func(w http.ResponseWriter, r *http.Request) {
			fmt.Fprint(w, "bun")
			http.NewResponseController(w).Flush()
			<-r.Context().Done()
		},
	} {
		t.Run(name, func(t *testing.T) {
			url, calls := serve(t, first, reply(200, "bundle"))
			opt := quick()
			opt.Stall = 100 * time.Millisecond
			got, err := Get(t.Context(), url, opt)
			if err != nil || string(got) != "bundle" || calls.Load() < 2 {
				t.Fatalf("got %q, %v after %d calls", got, err, calls.Load())
			}
		})
	}
}

func TestFinalStatus(t *testing.T) {
	for _, code := range []int{206, 400, 401, 403, 404, 410} {
		url, calls := serve(t, reply(code, "page"))
		if got, err := Get(t.Context(), url, quick()); got != nil || Status(err) != code || calls.Load() != 1 {
			t.Errorf("%d: got %q, %v after %d calls", code, got, err, calls.Load())
		}
	}
}

func TestGivesUp(t *testing.T) {
	url, calls := serve(t, reply(503, ""))
	opt := quick()
	opt.Tries = 3
	if _, err := Get(t.Context(), url, opt); Status(err) != 503 || calls.Load() != 3 {
		t.Errorf("with Tries: %v after %d calls", err, calls.Load())
	}
	ctx, cancel := context.WithCancel(t.Context())
	opt = quick()
	opt.OnRetry = func(error, time.Duration) { cancel() }
	if _, err := Get(ctx, url, opt); Status(err) != 503 || !errors.Is(err, context.Canceled) {
		t.Errorf("cancelled: %v", err)
	}
}

func TestRetryAfter(t *testing.T) {
	for want, header := range map[time.Duration][]string{
		7 * time.Second:  {"Retry-After", "7"},
		time.Millisecond: {"Retry-After", "soon"},
		time.Minute:      {"Retry-After", "Mon, 02 Jan 2006 15:05:05 GMT", "Date", "Mon, 02 Jan 2006 15:04:05 GMT"},
	} {
		url, _ := serve(t, reply(429, "", header...))
		ctx, cancel := context.WithCancel(t.Context())
		var got time.Duration
		opt := quick()
		opt.OnRetry = func(_ error, wait time.Duration) { got = wait; cancel() }
		if _, err := Get(ctx, url, opt); err == nil || got != want {
			t.Errorf("%q: waits %v, then %v", header, got, err)
		}
	}
	url, calls := serve(t, reply(429, "", "Retry-After", "86400"))
	ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
	defer cancel()
	if _, err := Get(ctx, url, quick()); !errors.Is(err, context.DeadlineExceeded) || calls.Load() != 1 {
		t.Errorf("a wait past the deadline: %v", err)
	}
}

func TestBackoff(t *testing.T) {
	for n, ms := range map[int]time.Duration{1: 250, 2: 500, 5: 4000, 6: 5000, 1000: 5000} {
		if got, top := Backoff(n), ms*time.Millisecond; got > top || got < top*3/4 {
			t.Errorf("Backoff(%d) = %v", n, got)
		}
	}
}

func TestSizes(t *testing.T) {
	for _, size := range []int{2, firstBuffer, firstBuffer + 1, 1 << 20} {
		for _, header := range [][]string{{"Content-Length", fmt.Sprint(size)}, {"Transfer-Encoding", "chunked"}} {
			want := bytes.Repeat([]byte("0123456"), size)[:size]
			url, calls := serve(t, reply(200, string(want), header...))
			var done int64
			opt := quick()
			opt.MaxSize, opt.Progress = int64(size), func(n, _ int64) { done = n }
			if got, err := Get(t.Context(), url, opt); err != nil || !bytes.Equal(got, want) || done != int64(size) {
				t.Errorf("%d %v at the limit: %d bytes, progress %d, %v", size, header, len(got), done, err)
			}
			opt.MaxSize--
			if _, err := Get(t.Context(), url, opt); !errors.Is(err, ErrTooLarge) || calls.Load() != 2 {
				t.Errorf("%d %v past the limit: %v", size, header, err)
			}
		}
	}
}

func TestRedirects(t *testing.T) {
	target, calls := serve(t, func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, "moved"+r.Referer()) })
	url, _ := serve(t, reply(302, "", "Location", target))
	if _, err := Get(t.Context(), url, Options{Direct: true}); Status(err) != 302 || calls.Load() != 0 {
		t.Errorf("direct: %v", err)
	}
	if got, err := Get(t.Context(), url+"?sig=1", quick()); err != nil || string(got) != "moved" {
		t.Errorf("got %q, %v", got, err)
	}
	loop, _ := serve(t, reply(302, "", "Location", "/"))
	if _, err := Get(t.Context(), loop, quick()); err == nil || !strings.Contains(err.Error(), "too many redirects") {
		t.Errorf("loop: %v", err)
	}
	from, to := httptest.NewRequest("GET", "https://a.test/", nil), httptest.NewRequest("GET", "http://a.test/", nil)
	if checkRedirect(to, []*http.Request{from}) == nil || checkRedirect(from, []*http.Request{to}) != nil {
		t.Error("http may lead to https, but not the reverse")
	}
}

func TestHeadersStayWithTheirHost(t *testing.T) {
	target, _ := serve(t, func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.Header.Get("Private-Token")) })
	for to, want := range map[string]string{target: "secret", strings.Replace(target, "127.0.0.1", "localhost", 1): ""} {
		url, _ := serve(t, reply(302, "", "Location", to))
		if got, err := Get(t.Context(), url, Options{Tries: 1, Header: http.Header{"Private-Token": {"secret"}}}); err != nil || string(got) != want {
			t.Errorf("%s got %q, %v", to, got, err)
		}
	}
}

func TestAPostThatHasMovedIsNotTakenForDone(t *testing.T) {
	target, _ := serve(t, reply(200, "ok"))
	for status, arrives := range map[int]bool{301: false, 303: true, 308: true} {
		url, _ := serve(t, reply(status, "", "Location", target))
		if _, err := Get(t.Context(), url, Options{Method: http.MethodPost, Body: []byte("a=1")}); (err == nil) != arrives {
			t.Errorf("%d: %v", status, err)
		}
	}
}

func TestProxy(t *testing.T) {
	url, _ := serve(t, reply(200, "ok"))
	for direct, want := range map[bool]string{false: "proxy.test:3128", true: "files.test:80"} {
		var got string
		dial := func(_ context.Context, network, address string) (net.Conn, error) {
			got = address
			return net.Dial(network, strings.TrimPrefix(url, "http://"))
		}
		if _, err := Get(t.Context(), "http://files.test/", Options{Direct: direct, Dial: dial}); err != nil || got != want {
			t.Errorf("direct %v: dialled %s, %v", direct, got, err)
		}
	}
}

func TestUntrustedCertificateIsFinal(t *testing.T) {
	s := httptest.NewUnstartedServer(reply(200, "ok"))
	s.Config.ErrorLog = log.New(io.Discard, "", 0)
	s.StartTLS()
	defer s.Close()
	opt := quick()
	opt.Tries, opt.OnRetry = 2, func(err error, _ time.Duration) { t.Errorf("retried %v", err) }
	if _, err := Get(t.Context(), s.URL, opt); err == nil || !strings.Contains(err.Error(), "certificate") {
		t.Error(err)
	}
}

func TestErrorsHideSecrets(t *testing.T) {
	urls := []string{"http://u:SECRET@127.0.0.1:port/?SECRET", "ftp://u:SECRET@127.0.0.1/", "http:///?SECRET"}
	for _, h := range []http.HandlerFunc{
		reply(403, "SECRET"), raw(""), raw("SECRET\r\n\r\n"), raw("HTTP/1.1 200 OK\r\nSECRET\r\n\r\n"),
		reply(302, "", "Location", "http://127.0.0.1:port/?SECRET"),
	} {
		url, _ := serve(t, h)
		urls = append(urls, strings.Replace(url, "//", "//SECRET:SECRET@", 1)+"/b?sig=SECRET#SECRET")
	}
	for _, url := range urls {
		if _, err := Get(t.Context(), url, Options{Tries: 1}); err == nil || strings.Contains(err.Error(), "SECRET") {
			t.Errorf("%s: %v", url, err)
		}
	}
}

func TestEveryGivenHeaderIsSent(t *testing.T) {
	url, _ := serve(t, func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.Host, " ", r.UserAgent()) })
	got, err := Get(t.Context(), url, Options{Tries: 1, Header: http.Header{"Host": {"files.test"}, "User-Agent": {"mine"}}})
	if err != nil || string(got) != "files.test mine" {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestRetriesKeepTheCause(t *testing.T) {
	unreachable := &net.OpError{Op: "dial", Net: "udp", Err: os.NewSyscallError("connect", syscall.ENETUNREACH)}
	for name, cause := range map[string]error{
		"connecting": unreachable,
		"resolving":  &net.OpError{Op: "dial", Net: "tcp", Err: &net.DNSError{Name: "files.test", Err: unreachable.Error()}},
		"quoted":     fmt.Errorf("dial %q: %w", "SECRET", unreachable),
	} {
		// The wait would pass the deadline, so the first failure is the last.
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		_, err := Get(ctx, "http://127.0.0.1/", Options{
			Backoff: func(int) time.Duration { return time.Hour },
			Dial:    func(context.Context, string, string) (net.Conn, error) { return nil, cause },
		})
		cancel()
		if !errors.Is(err, syscall.ENETUNREACH) || !errors.Is(err, context.DeadlineExceeded) || strings.Contains(err.Error(), "SECRET") {
			t.Errorf("%s: %v", name, err)
		}
	}
}
