package fetch

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"strings"
	"time"
)

// ErrNotModified means that the body is still that of Options.Version.
const ErrNotModified = finalError("it has not changed")

// maxETag keeps a server from filling the state, where versions are stored.
const maxETag = 256

// A version is a digest of the URL, which may hold a secret, and then the header of a conditional request.

func versionPrefix(url string) string { return fmt.Sprintf("%.8x ", sha256.Sum256([]byte(url))) }

func versionOf(url string, h http.Header) string {
	if etag := h.Get("ETag"); etag != "" && len(etag) <= maxETag {
		return versionPrefix(url) + "If-None-Match: " + etag
	}
	// A time counts whole seconds, so a file that has only just been written could change again unnoticed.
	modified, err := http.ParseTime(h.Get("Last-Modified"))
	now, nowErr := http.ParseTime(h.Get("Date"))
	if err != nil || nowErr != nil || now.Sub(modified) < 2*time.Second {
		return ""
	}
	return versionPrefix(url) + "If-Modified-Since: " + modified.UTC().Format(http.TimeFormat)
}

// askIfChanged makes a request conditional, and reports whether the version is one of its URL.
func askIfChanged(req *http.Request, url, version string) bool {
	header, ok := strings.CutPrefix(version, versionPrefix(url))
	if name, value, _ := strings.Cut(header, ": "); ok {
		req.Header.Set(name, value)
	}
	return ok
}
