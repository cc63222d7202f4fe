package cloudconfig

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/internal/provision"
	"github.com/textaragent/textar-agent/internal/text/textedit"
)

// ownSources is what the document says of the distribution's own sources.
type ownSources struct {
	at                value // absent if it says nothing
	primary, security []mirror
	preserve          bool
	list              setting
	listIsDeb822      bool
	disabled          []string
}

// A mirror is one item of apt.primary or apt.security.
type mirror struct {
	at     value
	arches []string
	// uris are tried in order.
	uris []string
	key  aptKey
}

func readOwnSources(f fields) ownSources {
	preserve, list, suites := f.get("preserve_sources_list"), f.get("sources_list"), f.get("disable_suites")
	o := ownSources{
		primary: readMirrors(f.get("primary")), security: readMirrors(f.get("security")),
		preserve: preserve.Bool(false), list: setting{list, textedit.EndLine(list.Text())},
	}
	for _, key := range []string{"uri", "search", "primary", "security", "sources_list", "disable_suites"} {
		if f.get(key).Given() {
			o.at = f.get(key)
		}
	}
	switch old, primary := cmp.Or(f.get("uri"), f.get("search")), f.get("primary"); {
	case !old.Given(), len(o.primary) > 0 && old.partIndex() < primary.partIndex():
	case len(o.primary) > 0 && old.partIndex() == primary.partIndex():
		old.Fail("is the older form of apt.primary, which is given too; keep that one")
	default:
		o.primary = []mirror{readMirror(old, f)}
	}
	if isTemplate(o.list.text) {
		list.Fail(`cannot be a template of its own; use $RELEASE, $MIRROR and $SECURITY`)
	} else {
		o.listIsDeb822 = list.isDeb822(withExamples(o.list.text))
	}
	for _, item := range suites.oneOrMore() {
		suite := item.Word("a suite", "-._/${}")
		if slices.Contains([]string{"updates", "backports", "security", "proposed"}, suite) {
			suite = "$RELEASE-" + suite
		} else if suite == "release" {
			suite = "$RELEASE"
		}
		o.disabled = append(o.disabled, suite)
	}
	if o.preserve && (list.Given() || suites.Given()) {
		preserve.warn("is true, so sources_list and disable_suites are not applied")
	}
	return o
}

func readMirrors(v value) (all []mirror) {
	for _, item := range v.list() {
		all = append(all, readMirror(item, item.fields()))
	}
	return all
}

func readMirror(v value, f fields) mirror {
	m := mirror{at: v, key: readAptKey(f)}
	for _, item := range f.get("arches").oneOrMore() {
		m.arches = append(m.arches, item.Word("an architecture", "-"))
	}
	uris := f.get("search").oneOrMore()
	if f.get("uri").Given() {
		uris = []value{f.get("uri")}
	}
	for _, item := range uris {
		uri := item.OneLine()
		if item.IsScalar() && (!strings.Contains(uri, ":") || strings.ContainsAny(uri, ` "#`)) {
			item.Fail("is not a URL; give one such as https://deb.debian.org/debian")
		}
		m.uris = append(m.uris, uri)
	}
	if dns := f.get("search_dns"); dns.Bool(false) && len(uris) == 0 {
		dns.Fail("finding a mirror in DNS is not supported; give its address as uri")
	}
	return m
}

// pickMirror returns the item for the root's architecture, or else the default one.
func (p *planner) pickMirror(mirrors []mirror) (picked mirror) {
	arch := ""
	for _, m := range mirrors {
		if len(m.arches) == 0 || slices.Contains(m.arches, "default") {
			picked = m
		}
		if arch == "" && slices.ContainsFunc(m.arches, func(name string) bool { return name != "default" }) {
			_, status, _ := strings.Cut(p.root.Read("var/lib/dpkg/status"), "Package: dpkg\n")
			if arch = stanzaField(status, "Architecture"); arch == "" {
				p.refuse(m.at, "the root's dpkg does not tell its architecture; use arches: [default]")
				return picked
			}
		}
		if slices.Contains(m.arches, arch) {
			return m
		}
	}
	return picked
}

// plan returns the mirror's address for a source and the path of its key, or "" for each.
func (m mirror) plan(p *planner, name string) (uri, keyFile string) {
	if m.key.at.Given() {
		keyFile = "/etc/apt/trusted.gpg.d/textar-" + name + ".asc"
		m.key.plan(p, keyFile[1:])
	}
	if len(m.uris) == 0 {
		return "", keyFile
	}
	uris := strings.Fields(p.hideLogins(m.at, name, strings.Join(m.uris, " ")))
	p.software.sources = append(p.software.sources, m.uris...)
	if len(uris) < 2 {
		return strings.Join(uris, ""), keyFile
	}
	// apt goes through such a list itself, each time that a mirror fails.
	var list string
	for i, uri := range uris {
		list += fmt.Sprintf("%s\tpriority:%d\n", uri, i+1)
	}
	file := "etc/apt/mirrors/textar-" + name + ".list"
	p.file(m.at, secretIfCredentials(provision.WholeFile(file, 0o644, list), list))
	return "mirror+file:/" + file, keyFile
}

// plan changes the distribution's own sources, and returns the variables for the others.
func (o ownSources) plan(p *planner) aptVariables {
	files, release := p.ownSourceFiles(), p.root.Distro.Codename
	change := sourceChange{release: release}
	change.primary.from, change.security.from = p.ownMirrors(files)
	change.primary.to, change.primary.key = p.pickMirror(o.primary).plan(p, "primary")
	change.security.to, change.security.key = p.pickMirror(o.security).plan(p, "security")
	// Ubuntu's mirrors carry its security updates. Debian's do not.
	if change.security.to == "" && p.root.Distro.UbuntuCodename != "" {
		change.security.to, change.security.key = change.primary.to, cmp.Or(change.security.key, change.primary.key)
	}
	primary := cmp.Or(change.primary.to, change.primary.from)
	vars := aptVariables{
		"RELEASE": release, "CODENAME": release, "MIRROR": primary, "PRIMARY": primary,
		"SECURITY": cmp.Or(change.security.to, change.security.from, primary),
	}
	if o.preserve || !o.at.Given() {
		return vars
	}
	for _, suite := range o.disabled {
		change.disabled = append(change.disabled, vars.fill(p, o.at, suite))
	}
	p.software.sources = append(p.software.sources, change.disabled...)

	if o.list.text != "" {
		o.replace(p, files, vars.fill(p, o.list.at, o.list.text), sourceChange{disabled: change.disabled})
		return vars
	}
	if change.primary.to != "" && change.primary.from == "" || change.security.to != "" && len(o.security) > 0 && change.security.from == "" {
		p.lacks(o.at, "the root has no source of its own to point at this mirror; give sources_list too")
	}
	for _, file := range files {
		f := p.root.EditedFile(file, 0o644, func(old string) string { return change.apply(file, old) })
		p.file(o.at, secretIfCredentials(f, change.primary.to+change.security.to+p.root.Read(file)))
	}
	return vars
}

// replace puts sources_list in the place of all the distribution's own sources.
func (o ownSources) replace(p *planner, files []string, text string, change sourceChange) {
	target := "etc/apt/sources.list"
	if o.listIsDeb822 {
		target = aptSourcesDir + "/debian.sources"
		if p.root.Distro.UbuntuCodename != "" {
			target = aptSourcesDir + "/ubuntu.sources"
		}
	}
	p.software.sources = append(p.software.sources, text)
	f := provision.WholeFile(target, 0o644, change.apply(target, p.hideLogins(o.list.at, "sources_list", text)))
	p.file(o.list.at, secretIfCredentials(f, text))
	for _, file := range files {
		if file != target {
			p.put(o.list.at, file, 0o644, "# textar-agent has put the sources in /"+target+".\n")
		}
	}
}
