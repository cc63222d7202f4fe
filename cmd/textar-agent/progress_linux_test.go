package main

import (
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
)

func TestRetriedDownloadSaysSo(t *testing.T) {
	var requests atomic.Int32
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		if requests.Add(1) == 1 {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
		_, _ = io.WriteString(w, "echo hello\n")
	}))
	defer server.Close()
	var stdout, stderr strings.Builder
	code := run(&console{nil, &stdout, &stderr}, []string{"pack", server.URL + "/setup.sh?token=SECRET", "-o", "-"})
	if got := stderr.String(); code != exitOK || !strings.Contains(got, "503 Service Unavailable; trying again in") || strings.Contains(got, "SECRET") {
		t.Errorf("exit code %d, and\n%s", code, got)
	}
	if !strings.Contains(stdout.String(), `{"filename":"setup.sh","type":"text/x-shellscript"}`) {
		t.Errorf("got\n%s", &stdout)
	}
}

func TestLongJobShowsProgressOnTerminal(t *testing.T) {
	s := startOnTerminal(t, t.TempDir(), "--version")
	s.check(s.cmd.Wait())
	done := (&console{nil, io.Discard, s.tty}).busy("waiting")
	s.waitFor("\rwaiting (")
	done()
	s.waitFor("\r\x1b[K")
}
