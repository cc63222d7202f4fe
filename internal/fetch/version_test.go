package fetch

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"
)

func TestConditionalRequests(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		modified := map[string]time.Time{"/old": time.Unix(1e9, 0), "/fresh": time.Now().Add(time.Minute)}[r.URL.Path]
		switch r.URL.Path {
		case "/etag":
			w.Header().Set("ETag", `"a"`)
		case "/long":
			w.Header().Set("ETag", `"`+strings.Repeat("a", maxETag)+`"`)
		}
		http.ServeContent(w, r, "", modified, strings.NewReader("body"))
	}))
	defer server.Close()
	for path, spared := range map[string]bool{"/etag": true, "/old": true, "/fresh": false, "/long": false, "/none": false} {
		var opt Options
		opt.Downloaded = func(version string) { opt.Version = version }
		if _, err := Get(t.Context(), server.URL+path, opt); err != nil {
			t.Fatal(err)
		}
		if _, err := Get(t.Context(), server.URL+path, opt); errors.Is(err, ErrNotModified) != spared {
			t.Errorf("%s: got %v", path, err)
		}
		if body, err := Get(t.Context(), server.URL+path+"?other", opt); string(body) != "body" {
			t.Errorf("%s: another URL gives %v", path, err)
		}
	}
}
