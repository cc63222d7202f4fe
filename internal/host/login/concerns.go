package login

import (
	"path"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/internal/host/sshd"
)

// Concerns reports whether a path is one of the usual places that decide who can log in.
func Concerns(name string) bool {
	switch name {
	case "etc/passwd", "etc/shadow", "etc/group", "etc/doas.conf", "usr/etc/ssh/sshd_config":
		return true
	}
	if strings.HasPrefix(name, "etc/ssh/") {
		return !strings.HasPrefix(name, "etc/ssh/ssh_config") && !strings.HasPrefix(name, "etc/ssh/ssh_known_hosts")
	}
	return strings.HasPrefix(name, "etc/sudoers") || strings.HasSuffix(name, "/.ssh") || strings.Contains(name, "/authorized_keys")
}

// ConcernsIn returns a test like [Concerns] that also knows the places which
// the root's own configuration names: the includes of sshd and sudo, and the
// files of keys. It looks into no home, since one may be slow or out of reach.
func ConcernsIn(root Root) func(name string) bool {
	globs := &globRecorder{Root: root}
	s := &survey{root: globs}
	users := s.users()
	if len(users) == 0 {
		return Concerns
	}
	s.loadSudoers()
	named, config := s.sudoers.seen, sshd.Read(globs)
	for _, u := range users {
		for _, connection := range []bool{false, true} {
			settings := config.For(u.Name, u.groups, connection)
			for _, file := range settings.KeyFiles(u.Name, u.UID, path.Join("/", u.Home)) {
				named[file.Path[1:]] = true
			}
			for _, file := range settings.All("TrustedUserCAKeys") {
				named[path.Join(".", file)] = true
			}
		}
	}
	return func(name string) bool {
		return Concerns(name) || named[name] || slices.ContainsFunc(globs.patterns, func(pattern string) bool {
			matches, _ := path.Match(pattern, name)
			return matches
		})
	}
}

// A globRecorder notes the patterns by which files are included.
type globRecorder struct {
	Root
	patterns []string
}

func (g *globRecorder) Glob(pattern string) []string {
	g.patterns = append(g.patterns, pattern)
	return g.Root.Glob(pattern)
}
