package cloudconfig

import (
	"io/fs"
	"maps"
	"path"
	"slices"
	"strings"
)

const (
	sshdMain = "etc/ssh/sshd_config"
	// sshdVendor is read in place of a missing sshdMain, on openSUSE.
	sshdVendor = "usr/etc/ssh/sshd_config"
	// sshdDropIn sorts early, because sshd keeps the first value it reads.
	sshdDropIn = "etc/ssh/sshd_config.d/00-textar-agent.conf"
	// sshdMark stands above each line of ours.
	sshdMark = "# Set by textar-agent. sshd keeps the first value that it reads."

	// maxSSHDFiles ends a loop of Include lines.
	maxSSHDFiles = 256
)

// sshdConfig is the root's sshd_config with its includes followed.
type sshdConfig struct {
	found      bool
	directives []directive
	// dropInAt is the count of directives that sshd reads before our drop-in,
	// or -1 if it would not read it for every connection.
	dropInAt int
	files    int
}

type directive struct {
	key, value string
	inMatch    bool
}

// sshdConfig reads the configuration as it is before this document's own settings.
func (p *planner) sshdConfig() *sshdConfig {
	if p.sshd == nil {
		p.sshd = &sshdConfig{dropInAt: -1}
		for _, name := range []string{sshdMain, sshdVendor} {
			if !p.sshd.found && p.exists(name) {
				p.sshd.found = true
				p.sshd.read(p, name, false)
			}
		}
	}
	return p.sshd
}

func (c *sshdConfig) read(p *planner, name string, inMatch bool) {
	if c.files++; c.files > maxSSHDFiles {
		return
	}
	if name == sshdDropIn && !inMatch && c.dropInAt < 0 {
		c.dropInAt = len(c.directives)
	}
	outer := inMatch
	for line := range strings.Lines(p.read(name)) {
		line = strings.TrimSpace(line)
		end := strings.IndexAny(line, " \t=")
		if end < 0 || line[0] == '#' {
			continue
		}
		key, rest := strings.ToLower(line[:end]), strings.TrimLeft(line[end:], " \t=")
		rest, _, _ = strings.Cut(rest, " #")
		switch rest = strings.Trim(rest, `" `); key {
		case "match":
			inMatch = outer || !strings.EqualFold(rest, "all")
		case "include":
			for pattern := range strings.FieldsSeq(rest) {
				for _, included := range p.sshdIncludes(strings.Trim(pattern, `"`)) {
					c.read(p, included, inMatch)
				}
			}
		default:
			c.directives = append(c.directives, directive{key, rest, inMatch})
		}
	}
}

// sshdIncludes returns the files that match a pattern, with our drop-in and
// those of write_files.
func (p *planner) sshdIncludes(pattern string) []string {
	if !path.IsAbs(pattern) {
		pattern = "/etc/ssh/" + pattern
	}
	pattern = path.Clean(pattern)[1:]
	names, _ := fs.Glob(p.root, pattern)
	for _, name := range append(slices.Collect(maps.Keys(p.planned)), sshdDropIn) {
		if ok, _ := path.Match(pattern, name); ok {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// index returns the place of the first directive that sets key for everyone, or -1.
func (c *sshdConfig) index(key string) int {
	return slices.IndexFunc(c.directives, func(d directive) bool { return !d.inMatch && strings.EqualFold(d.key, key) })
}

func (c *sshdConfig) first(key string) string {
	if i := c.index(key); i >= 0 {
		return c.directives[i].value
	}
	return ""
}

// setSSHD makes key take effect: in our drop-in where that is read first, and
// otherwise at the top of the main file, above any Match block.
func (p *planner) setSSHD(v value, key, setting string) {
	c, file := p.sshdConfig(), sshdDropIn
	switch i := c.index(key); {
	case c.dropInAt >= 0 && (i < 0 || i >= c.dropInAt):
	case p.exists(sshdMain):
		file = sshdMain
	case c.found:
		p.refuse(v, "the root's sshd would not obey a drop-in, and has no /etc/ssh/sshd_config; write one")
	default:
		p.warn(v, "the root has no sshd_config yet, so this goes to sshd_config.d, which the one to come must include")
	}
	if slices.ContainsFunc(c.directives, func(d directive) bool {
		return d.inMatch && strings.EqualFold(d.key, key) && !strings.EqualFold(d.value, setting)
	}) {
		p.warn(v, "a Match block in the root's sshd_config sets %s otherwise, and wins where it matches", key)
	}
	p.edit(v, file, 0o644, func(old string) string { return markSSHD(old, key+" "+setting, true) })
}

// unsetSSHD takes back a line of ours, if there is one.
func (p *planner) unsetSSHD(v value, line string) {
	for _, file := range []string{sshdMain, sshdDropIn} {
		if strings.Contains(p.read(file), sshdMark+"\n"+line+"\n") {
			p.edit(v, file, 0o644, func(old string) string { return markSSHD(old, line, false) })
		}
	}
}

// markSSHD sets or removes one of our lines, and keeps them all at the top.
func markSSHD(old, setting string, on bool) string {
	key := func(line string) string {
		if strings.HasPrefix(line, "HostCertificate ") {
			return line // there may be several
		}
		return firstField(line)
	}
	ours := map[string]string{}
	var rest strings.Builder
	marked := false
	for line := range strings.Lines(old) {
		switch text := strings.TrimSpace(line); {
		case text == sshdMark:
			marked = true
			continue
		case marked && isOurSetting(text):
			ours[key(text)] = text
		default:
			rest.WriteString(line)
		}
		marked = false
	}
	if ours[key(setting)] = setting; !on {
		delete(ours, key(setting))
	}
	var top strings.Builder
	for _, line := range slices.Sorted(maps.Values(ours)) {
		top.WriteString(sshdMark + "\n" + line + "\n")
	}
	return top.String() + rest.String()
}

// isOurSetting keeps another's line in its place if ours was deleted from
// under its mark.
func isOurSetting(line string) bool {
	key := firstField(line)
	return key == "PasswordAuthentication" || key == "PermitRootLogin" || key == "HostCertificate"
}
