package software

import (
	"cmp"
	"io/fs"
	"path"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/internal/provision"
	"github.com/textaragent/textar-agent/internal/text/textedit"
)

// This file reads and edits the two forms of sources.list(5).

// disabledMark comments out a one-line source.
const disabledMark = "# Disabled by textar-agent: "

// ownSourceFiles returns the files that hold the distribution's own sources.
func ownSourceFiles(root *provision.Root) []string {
	files, _ := fs.Glob(root.Now, aptSourcesDir+"/*debian.sources")
	files = slices.Concat([]string{"etc/apt/sources.list"}, files, []string{aptSourcesDir + "/debian.sources", aptSourcesDir + "/ubuntu.sources"})
	slices.Sort(files)
	return slices.DeleteFunc(slices.Compact(files), func(name string) bool { return !root.Exists(name) })
}

// ownMirrors returns where the root gets its release and its security updates.
func ownMirrors(root *provision.Root, files []string) (primary, security string) {
	note := func(uri string, suites ...string) {
		if slices.Contains(suites, root.Distro.Codename) || slices.Contains(suites, root.Distro.Codename+"-updates") {
			primary = cmp.Or(primary, uri)
		}
		if slices.Contains(suites, root.Distro.Codename+"-security") {
			security = cmp.Or(security, uri)
		}
	}
	for _, name := range files {
		if !strings.HasSuffix(name, ".sources") {
			for line := range strings.Lines(root.Read(name)) {
				note(debLine(strings.TrimPrefix(line, disabledMark)))
			}
			continue
		}
		for stanza := range strings.SplitSeq(root.Read(name), "\n\n") {
			note(textedit.FirstField(stanzaField(stanza, "URIs")), strings.Fields(stanzaField(stanza, "Suites"))...)
		}
	}
	return primary, security
}

// stanzaField returns the first line of a field of a deb822 stanza.
func stanzaField(stanza, name string) string {
	_, rest, _ := strings.Cut("\n"+stanza, "\n"+name+":")
	rest, _, _ = strings.Cut(rest, "\n")
	return strings.TrimSpace(rest)
}

// setStanzaField replaces the first line of a field, or adds the field.
func setStanzaField(stanza, name, text string) string {
	body := strings.TrimRight(stanza, "\n")
	edited := textedit.SetLines(body, func(line string) string {
		key, _, _ := strings.Cut(line, ":")
		return key
	}, name+": "+text)
	return strings.TrimSuffix(edited, "\n") + stanza[len(body):]
}

// A sourceChange points sources at other mirrors, and disables suites.
type sourceChange struct {
	release           string
	primary, security move
	disabled          []string
}

// A move is from one mirror to another, whose key may be needed too.
type move struct{ from, to, key string }

// moveFor returns the move for a source. Another party's has none.
func (c sourceChange) moveFor(uri string, suites ...string) move {
	m := c.primary
	if len(suites) == 1 && suites[0] == c.release+"-security" {
		m = c.security
	}
	if uri == "" || strings.TrimSuffix(uri, "/") != strings.TrimSuffix(m.from, "/") {
		return move{to: uri}
	}
	m.to = cmp.Or(m.to, uri)
	return m
}

func (c sourceChange) apply(file, old string) string {
	if !strings.HasSuffix(file, ".sources") {
		return textedit.MapLines(old, c.applyToLine)
	}
	stanzas := strings.Split(old, "\n\n")
	for i := range stanzas {
		stanzas[i] = c.applyToStanza(stanzas[i])
	}
	return strings.Join(stanzas, "\n\n")
}

func (c sourceChange) applyToLine(line string) string {
	uri, suite := debLine(line)
	if uri == "" {
		return line
	}
	m := c.moveFor(uri, suite)
	line = strings.Replace(line, uri, m.to, 1)
	if m.key != "" && !strings.Contains(line, m.key) {
		line = strings.Replace(line, "signed-by=", "signed-by="+m.key+",", 1)
	}
	if slices.Contains(c.disabled, suite) {
		return disabledMark + line
	}
	return line
}

func (c sourceChange) applyToStanza(stanza string) string {
	uri, suites := textedit.FirstField(stanzaField(stanza, "URIs")), strings.Fields(stanzaField(stanza, "Suites"))
	m := c.moveFor(uri, suites...)
	if m.to != uri {
		stanza = setStanzaField(stanza, "URIs", m.to)
	}
	if keys := stanzaField(stanza, "Signed-By"); m.key != "" && path.IsAbs(keys) && !strings.Contains(keys, m.key) {
		stanza = setStanzaField(stanza, "Signed-By", keys+" "+m.key)
	}
	switch kept := slices.DeleteFunc(slices.Clone(suites), func(suite string) bool { return slices.Contains(c.disabled, suite) }); len(kept) {
	case len(suites):
		return stanza
	case 0:
		return setStanzaField(stanza, "Enabled", "no")
	default:
		return setStanzaField(stanza, "Suites", strings.Join(kept, " "))
	}
}
