package storage

import (
	"path"
	"strings"

	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/internal/host/disk"
	"github.com/textaragent/textar-agent/internal/text/textedit"
)

// A mount is the six fields of a line of fstab.
type mount [6]string

func (m mount) String() string {
	escape := strings.NewReplacer(`\040`, `\040`, `\`, `\134`, " ", `\040`, "\t", `\011`)
	for i := range m {
		m[i] = escape.Replace(m[i])
	}
	return strings.Join(m[:], "\t")
}

// parseFstabLine splits a line as libmount does, at spaces and tabs alone. A comment has no fields.
func parseFstabLine(line string) (m mount) {
	copy(m[:], strings.FieldsFunc(line, func(r rune) bool { return strings.ContainsRune(" \t\n", r) }))
	if m[1] == "" || m[0][0] == '#' {
		return mount{}
	}
	return m
}

// fstabKey says which lines are about the same thing: a mount point, or the
// device where there is none.
func fstabKey(line string) string {
	switch m := parseFstabLine(line); {
	case m[0] == "":
		return ""
	case path.IsAbs(m[1]):
		return path.Clean(m[1])
	default:
		return "device " + m[0]
	}
}

// readFstab returns the lines of an fstab that have a mount point, by that.
func readFstab(text string) map[string]disk.Mount {
	all := map[string]disk.Mount{}
	for line := range strings.Lines(text) {
		if m := parseFstabLine(line); path.IsAbs(m[1]) {
			dir := path.Clean(disk.Unescape(m[1]))
			all[dir] = disk.Mount{Source: disk.Unescape(m[0]), Dir: dir, Type: m[2], Options: disk.Unescape(m[3])}
		}
	}
	return all
}

// planFstab sets the lines of the mounts, and some more.
func (c mounts) planFstab(p *module.Plan, all []resolvedMount, more ...string) {
	c.warnOfOldLines(p, all)
	f := p.Root.EditedFile("etc/fstab", 0o644, nil)
	// The file is laid out again after the early actions, and by then the UUIDs are known.
	f.Edit = func(old []byte) ([]byte, error) {
		var lines []string
		for _, m := range all {
			if m.needsUUID(c.setup) {
				uuid, err := c.setup.identify(p.Ctx, m)
				if err != nil && c.setup.acted {
					return nil, err
				}
				if uuid != "" {
					m.line[0] = "UUID=" + uuid
				}
			}
			lines = append(lines, m.line.String())
		}
		return []byte(textedit.SetLines(string(old), fstabKey, append(lines, more...)...)), nil
	}
	for _, m := range all {
		f.Secret = f.Secret || strings.Contains(m.line.String(), "pass") || strings.Contains(m.line.String(), "secret=")
	}
	p.File(c.at, f)
}

// warnOfOldLines names what an earlier bundle, or the image, has left that the document does not change.
func (c mounts) warnOfOldLines(p *module.Plan, all []resolvedMount) {
	if p.Root.LaterBoot {
		return
	}
	resolve := func(source string) string { return source }
	if p.Root.Live && !p.Root.Imagined {
		resolve = c.setup.machine.Resolve
	}
	old := readFstab(p.Root.Read("etc/fstab"))
	for _, m := range all {
		if was, ok := old[m.Dir]; ok && m.hasDir() && was.Options != m.line[3] && p.Root.Live && disk.IsMountPoint(p.Root.Now, m.Dir) {
			p.Warn(m.at, "%s is mounted already, so its new options hold only from the next boot on", m.Dir)
		}
		delete(old, m.Dir)
	}
	elsewhere := map[string]string{}
	for dir, was := range old {
		// The subvolumes of a btrfs share their source, and so do all mounts of a tmpfs.
		if source := resolve(was.Source); !was.Has("subvol", "subvolid") && !was.IsBind() && (disk.IsName(source) || strings.Contains(source, "/")) {
			elsewhere[source] = max(elsewhere[source], dir)
		}
	}
	for _, m := range all {
		if len(elsewhere) == 0 || !m.hasDir() || m.Has("subvol", "subvolid") {
			continue
		}
		if dir := elsewhere[resolve(m.Source)]; dir != "" {
			p.Warn(m.at, "/etc/fstab also mounts this filesystem at %s; remove that line if the mount point has changed", dir)
		}
	}
}
