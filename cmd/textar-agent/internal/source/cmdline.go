//go:build linux

package source

import (
	"context"
	"errors"
	"net/url"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/internal/fetch"
	"github.com/textaragent/textar-agent/policy"
)

func findCmdline(_ context.Context, s *search, _ policy.Source) []provider {
	l := label{ref: "cmdline"}
	value := parameter(s.text("/proc/cmdline"), "textar.url")
	if value == "" {
		return nil
	}
	if fetch.IsURL(value) {
		l.detail, l.network = fetch.Redact(value), true
		return []provider{remote{l, s.Machine, value}}
	}
	path, ok := localPath(value)
	if !ok {
		return []provider{broken{l, errors.New("textar.url on the kernel command line must be an http(s) URL or an absolute path")}}
	}
	l.detail = path
	found := s.file(l, s.root(), path)
	if found == nil {
		s.logf("textar.url on the kernel command line names %q, which does not exist", path)
	}
	return found
}

// hasKernelWord reports whether the kernel command line has a word by itself.
func (m *Machine) hasKernelWord(word string) bool {
	return slices.Contains(strings.Fields(m.text("/proc/cmdline")), word)
}

// parameter returns the last value of key on a kernel command line, where
// double quotes protect spaces.
func parameter(line, key string) string {
	var value string
	start, quoted := 0, false
	for i := 0; i <= len(line); i++ {
		switch {
		case i == len(line) || !quoted && strings.IndexByte(" \t\r\n", line[i]) >= 0:
			if v, ok := strings.CutPrefix(strings.ReplaceAll(line[start:i], `"`, ""), key+"="); ok {
				value = v
			}
			start = i + 1
		case line[i] == '"':
			quoted = !quoted
		}
	}
	return value
}

// localPath reads an absolute path or a file URL.
func localPath(s string) (string, bool) {
	if strings.HasPrefix(s, "/") {
		return s, true
	}
	u, err := url.Parse(s)
	if err != nil || u.Scheme != "file" || u.Host != "" && u.Host != "localhost" || u.Path == "" {
		return "", false
	}
	return u.Path, true
}
