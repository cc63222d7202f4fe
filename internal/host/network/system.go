package network

import (
	"io/fs"
	"path"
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

// hasRun reports whether the daemon has left its state on the running system.
func (d Daemon) hasRun(root fs.FS) bool {
	if d == Networkd {
		return exists(root, "run/systemd/netif/state")
	}
	return exists(root, "run/NetworkManager/devices")
}

// A System is what a root has for running its network.
type System struct {
	// Daemon is empty if the root has neither.
	Daemon Daemon
	// Netplan says whether netplan is installed.
	Netplan bool
	// Belief is for the caller to set, before it plans an unsigned network.
	Belief Belief

	root   fs.FS
	claims []claim
	// planned may be nil. changed caches, by directory, the paths that it writes or removes.
	planned Planned
	changed map[string][]string
}

// Planned is the files that will have been written or removed by the time that a plan is carried out.
type Planned interface {
	// Planned returns those of their paths that match a pattern.
	Planned(pattern string) []string
	// ReadFile returns a file as it will be by then.
	ReadFile(name string) ([]byte, error)
}

var unitDirs = []string{"etc/systemd/system", "usr/lib/systemd/system", "lib/systemd/system"}

// Inspect looks at a root. Links in it must resolve inside it.
func Inspect(root fs.FS) *System { return InspectPlanned(root, nil) }

// InspectPlanned looks at a root as it will be with some planned files.
func InspectPlanned(root fs.FS, planned Planned) *System {
	s := &System{root: root, planned: planned, changed: map[string][]string{}, Netplan: hasProgram(root, "netplan")}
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
	s.claims = slices.Concat(s.networkdClaims(), s.netplanClaims(), s.keyfileClaims(), s.ifupdownClaims())
	s.markSigned()
	return s
}

// Running reports whether systemd runs the root, so that a plan can be activated.
func (s *System) Running() bool { return exists(s.root, "run/systemd/system") }

func hasProgram(root fs.FS, name string) bool {
	_, found := proc.LookPath(name, func(file string) bool { return exists(root, file) })
	return found
}

// unitFile returns the path of a unit's file, or "" if the root lacks the unit or has masked it.
func (s *System) unitFile(unit string) string {
	for _, dir := range unitDirs {
		file := dir + "/" + unit
		if target, _ := fs.ReadLink(s.root, file); target == "/dev/null" {
			return ""
		}
		if exists(s.root, file) {
			return file
		}
	}
	return ""
}

func (s *System) installed(unit string) bool { return s.unitFile(unit) != "" }

// enabled reports whether a unit starts at boot by itself.
func (s *System) enabled(unit string) bool {
	for _, dir := range unitDirs {
		for _, target := range []string{"multi-user", "sysinit", "network-online", "network"} {
			link := dir + "/" + target + ".target.wants/" + unit
			if _, err := fs.Lstat(s.root, link); err == nil || s.isChanged(link) && !s.removed(link) {
				return s.installed(unit)
			}
		}
	}
	return false
}

// enable returns the link that makes a target start a unit, unless it starts anyway.
func (s *System) enable(unit, target string) []File {
	if s.enabled(unit) || !s.installed(unit) {
		return nil
	}
	return []File{{Path: unitDirs[0] + "/" + target + ".wants/" + unit, Target: "/" + s.unitFile(unit)}}
}

// list returns the paths in some directories that have a suffix. As for systemd
// and netplan, a file hides those of its name in the later directories.
func (s *System) list(suffix string, dirs ...string) (paths []string) {
	seen := map[string]bool{}
	for _, dir := range dirs {
		entries, _ := fs.ReadDir(s.root, dir)
		files := slices.Clone(s.changedIn(dir))
		for _, entry := range filter(entries, func(e fs.DirEntry) bool { return !e.IsDir() }) {
			files = append(files, dir+"/"+entry.Name())
		}
		slices.Sort(files)
		for _, file := range files {
			if name := path.Base(file); strings.HasSuffix(name, suffix) && name[0] != '.' && !seen[name] && !s.removed(file) {
				seen[name], paths = true, append(paths, file)
			}
		}
	}
	return paths
}

func (s *System) changedIn(dir string) []string {
	if _, known := s.changed[dir]; !known && s.planned != nil {
		s.changed[dir] = s.planned.Planned(dir + "/*")
	}
	return s.changed[dir]
}

func (s *System) isChanged(name string) bool {
	return slices.Contains(s.changedIn(path.Dir(name)), name)
}

// removed reports whether a planned change leaves nothing to read at a path.
func (s *System) removed(name string) bool { return s.isChanged(name) && s.read(name) == nil }

// read returns a regular file's content, or nil.
func (s *System) read(name string) []byte {
	if s.isChanged(name) {
		data, _ := s.planned.ReadFile(name)
		return data
	}
	if info, err := fs.Stat(s.root, name); err != nil || !info.Mode().IsRegular() || info.Size() > 4*MaxSize {
		return nil
	}
	data, _ := fs.ReadFile(s.root, name)
	return data
}

// Configured reports whether a file, the image's or the agent's, gives one of the
// cards a network. If cards is nil, any card will do.
func (s *System) Configured(cards []Card) bool { return firstReaching(s.claims, cards) != nil }
