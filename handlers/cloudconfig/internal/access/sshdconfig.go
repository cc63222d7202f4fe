package access

import (
	"io/fs"
	"maps"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/internal/host/sshd"
	"github.com/textaragent/textar-agent/internal/provision"
	"github.com/textaragent/textar-agent/internal/text/textedit"
)

// sshdMark stands above each line of ours.
const sshdMark = "# Set by textar-agent. sshd keeps the first value that it reads."

// setSSHD makes key take effect: in our drop-in where that is read first, and
// otherwise at the top of the main file, above any Match block.
func setSSHD(p *module.Plan, v document.Value, key, setting string) {
	c, file := p.Root.SSHD(), provision.SSHDDropIn
	sets := func(d sshd.Directive) bool { return strings.EqualFold(d.Key, key) }
	dropInAt, included := c.Starts[provision.SSHDDropIn]
	switch i := slices.IndexFunc(c.Directives, func(d sshd.Directive) bool { return sets(d) && d.Match == nil }); {
	case included && (i < 0 || i >= dropInAt):
	case p.Root.Exists(sshd.MainFile):
		file = sshd.MainFile
	case c.Found:
		p.Refuse(v, "the root's sshd would not obey a drop-in, and has no /etc/ssh/sshd_config; write one")
	case !strings.Contains(p.Root.Read(provision.SSHDDropIn), sshdMark):
		p.Warn(v, "the root has no sshd_config yet, so this goes to sshd_config.d, which the one to come must include")
	}
	for _, d := range c.Directives {
		switch {
		case !sets(d) || d.Is(setting) || d.Above == sshdMark || key == "HostCertificate":
		case d.Overrides():
			p.Warn(v, "a Match block in /%s sets %s otherwise, and wins where it matches", d.File, key)
		case isBundles(p.Root, d):
			p.Warn(v, "sets %s to %s, which overrides this bundle's own /%s; remove one of the two", key, setting, d.File)
		}
	}
	p.Edit(v, file, 0o644, func(old string) string { return markSSHD(old, key+" "+setting, true) })
}

// isBundles reports whether a directive comes from the bundle, and not from the image.
func isBundles(root *provision.Root, d sshd.Directive) bool {
	if root.Planned(d.File) == nil {
		return false
	}
	// The main file may be planned only because a line is added to it.
	now, _ := fs.ReadFile(root.Now, d.File)
	return d.File != sshd.MainFile || !slices.Contains(strings.Split(string(now), "\n"), d.Line)
}

// unsetSSHD takes back a line of ours, if there is one.
func unsetSSHD(p *module.Plan, v document.Value, line string) {
	for _, file := range []string{sshd.MainFile, provision.SSHDDropIn} {
		if strings.Contains(p.Root.Read(file), sshdMark+"\n"+line+"\n") {
			p.Edit(v, file, 0o644, func(old string) string { return markSSHD(old, line, false) })
		}
	}
}

// markSSHD sets or removes one of our lines, and keeps them all at the top.
func markSSHD(old, setting string, on bool) string {
	key := func(line string) string {
		if strings.HasPrefix(line, "HostCertificate ") {
			return line // there may be several
		}
		return textedit.FirstField(line)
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
	ours[key(setting)] = setting
	if !on {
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
	key := textedit.FirstField(line)
	return slices.Contains([]string{"PasswordAuthentication", sshd.KbdInteractive, sshd.ChallengeResponse, "PermitRootLogin", "HostCertificate"}, key)
}
