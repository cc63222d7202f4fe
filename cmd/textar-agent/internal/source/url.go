//go:build linux

package source

import (
	"context"
	"errors"
	"net/http"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/provider"
	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/seed"
	"github.com/textaragent/textar-agent/internal/fetch"
	"github.com/textaragent/textar-agent/policy"
)

// urlSource returns the source for user-data on the user's own web server.
func urlSource(s *seed.Search, src provider.Source, url string) []provider.Source {
	src.Network, src.InstanceID = true, s.OwnID
	src.UserData = func(ctx context.Context) ([]byte, error) {
		data, err := s.Get(ctx, url, fetch.Options{MaxSize: s.MaxSize})
		if fetch.Status(err) == http.StatusNotFound {
			// Unlike a cloud's 404, this one is often a typing mistake.
			s.Logf("no user-data: %v", err)
		}
		return provider.OrNone(data, err)
	}
	return []provider.Source{src}
}

func findListedURL(_ context.Context, s *seed.Search, spec policy.Source) []provider.Source {
	return urlSource(s, provider.Source{Ref: "url " + fetch.Redact(spec.URL)}, spec.URL)
}

// findCmdline finds the URL or the file that the kernel command line names.
func findCmdline(_ context.Context, s *seed.Search, _ policy.Source) []provider.Source {
	const ref = "cmdline"
	value := seed.Parameter(s.Text("/proc/cmdline"), "textar.url")
	if value == "" {
		return nil
	}
	if fetch.IsURL(value) {
		return urlSource(s, provider.Source{Ref: ref, Detail: fetch.Redact(value)}, value)
	}
	path, ok := seed.LocalPath(value)
	if !ok {
		return provider.Broken(ref, "", errors.New("textar.url on the kernel command line must be an http(s) URL or an absolute path"))
	}
	found := fileSource(s, provider.Source{Ref: ref, Detail: path}, s.Dir(), path)
	if found == nil {
		s.Logf("textar.url on the kernel command line names %q, which does not exist", path)
	}
	return found
}
