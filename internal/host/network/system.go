package network

import (
	"io/fs"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/internal/host/proc"
)

// A Daemon is what runs a root's network.
type Daemon string

// The daemons that files can be written for.
const (
	Networkd       Daemon = "systemd-networkd"
	NetworkManager Daemon = "NetworkManager"
)

// ifupdown is never written for, but its cards are respected.
const ifupdown Daemon = "ifupdown"

func (d Daemon) unit() string { return string(d) + ".service" }

// A System is what a root has for running its network.
type System struct {
	// Daemon is empty if the root has neither.
	Daemon Daemon
	// Netplan says whether netplan is installed.
	Netplan bool

	root   fs.FS
	claims []claim
}

var unitDirs = []string{"etc/systemd/system", "usr/lib/systemd/system", "lib/systemd/system"}

// Inspect looks at a root. Links in it must resolve inside it.
func Inspect(root fs.FS) *System {
	s := &System{root: root, Netplan: hasProgram(root, "netplan")}
	fromNetplan := s.netplanClaims()
	// Ubuntu keeps NetworkManager away from wired cards, unless netplan hands them over.
	const keepAway = "/NetworkManager/conf.d/10-globally-managed-devices.conf"
	handsOff := exists(root, "usr/lib"+keepAway) && !exists(root, "etc"+keepAway) && !exists(root, "run"+keepAway)
	switch {
	case s.enabled(NetworkManager.unit()) && !handsOff:
		s.Daemon = NetworkManager
	case s.installed(Networkd.unit()):
		s.Daemon = Networkd
	case s.installed(NetworkManager.unit()):
		s.Daemon = NetworkManager
	}
	s.claims = slices.Concat(s.networkdClaims(), fromNetplan, s.keyfileClaims(), s.ifupdownClaims(s.read))
	s.markSigned()
	return s
}

// Foresee has ifupdown's files read as they will be once a bundle is applied,
// so that the bundle can take a card away from it.
func (s *System) Foresee(readFile func(name string) ([]byte, error)) {
	s.claims = append(filter(s.claims, func(c claim) bool { return c.daemon != ifupdown }), s.ifupdownClaims(func(name string) []byte {
		data, _ := readFile(name)
		return data
	})...)
}

// Running reports whether systemd runs the root, so that a plan can be activated.
func (s *System) Running() bool { return exists(s.root, "run/systemd/system") }

func hasProgram(root fs.FS, name string) bool {
	_, found := proc.LookPath(name, func(file string) bool { return exists(root, file) })
	return found
}

// installed reports whether the root has a unit, and has not masked it.
func (s *System) installed(unit string) bool {
	for _, dir := range unitDirs {
		if target, _ := fs.ReadLink(s.root, dir+"/"+unit); target == "/dev/null" {
			return false
		}
		if exists(s.root, dir+"/"+unit) {
			return true
		}
	}
	return false
}

// enabled reports whether a unit starts at boot by itself.
func (s *System) enabled(unit string) bool {
	for _, dir := range unitDirs {
		for _, target := range []string{"multi-user", "sysinit", "network-online", "network"} {
			if _, err := fs.Lstat(s.root, dir+"/"+target+".target.wants/"+unit); err == nil {
				return s.installed(unit)
			}
		}
	}
	return false
}

// enable returns the link that makes a target start a unit, unless it starts anyway.
func (s *System) enable(unit, target string) []File {
	if !s.enabled(unit) && s.installed(unit) {
		for _, dir := range unitDirs {
			if exists(s.root, dir+"/"+unit) {
				return []File{{Path: unitDirs[0] + "/" + target + ".wants/" + unit, Target: "/" + dir + "/" + unit}}
			}
		}
	}
	return nil
}

// list returns the paths in some directories that have a suffix. As for systemd
// and netplan, a file hides those of its name in the later directories.
func (s *System) list(suffix string, dirs ...string) (paths []string) {
	seen := map[string]bool{}
	for _, dir := range dirs {
		entries, _ := fs.ReadDir(s.root, dir)
		for _, entry := range entries {
			if name := entry.Name(); strings.HasSuffix(name, suffix) && name[0] != '.' && !entry.IsDir() && !seen[name] {
				seen[name], paths = true, append(paths, dir+"/"+name)
			}
		}
	}
	return paths
}

// read returns a regular file's content, or nil.
func (s *System) read(name string) []byte {
	if info, err := fs.Stat(s.root, name); err != nil || !info.Mode().IsRegular() || info.Size() > 4*MaxSize {
		return nil
	}
	data, _ := fs.ReadFile(s.root, name)
	return data
}

// Configured returns a file, the image's or the agent's, that gives one of the
// cards a network. If cards is nil, any card will do.
func (s *System) Configured(cards []Card) (file string, ok bool) {
	if c := firstReaching(s.claims, cards); c != nil {
		return c.place(), true
	}
	return "", false
}
