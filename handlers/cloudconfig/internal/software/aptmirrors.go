package software

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/internal/provision"
	"github.com/textaragent/textar-agent/internal/text/textedit"
)

// ownSources is what the document says of the distribution's own sources.
type ownSources struct {
	at                document.Value // absent if it says nothing
	primary, security []mirror
	preserve          bool
	list              setting
	listIsDeb822      bool
	disabled          []string
}

// A mirror is one item of apt.primary or apt.security.
type mirror struct {
	at     document.Value
	arches []string
	// uris are tried in order.
	uris []string
	key  aptKey
}

func readOwnSources(f document.Fields) ownSources {
	preserve, list, suites := f.Get("preserve_sources_list"), f.Get("sources_list"), f.Get("disable_suites")
	o := ownSources{
		primary: readMirrors(f.Get("primary")), security: readMirrors(f.Get("security")),
		preserve: preserve.Bool(false), list: setting{list, textedit.EndLine(list.Text())},
	}
	for _, key := range []string{"uri", "search", "primary", "security", "sources_list", "disable_suites"} {
		if f.Get(key).Given() {
			o.at = f.Get(key)
		}
	}
	switch old, primary := cmp.Or(f.Get("uri"), f.Get("search")), f.Get("primary"); {
	case !old.Given(), len(o.primary) > 0 && old.PartIndex() < primary.PartIndex():
	case len(o.primary) > 0 && old.PartIndex() == primary.PartIndex():
		old.Fail("is the older form of apt.primary, which is given too; keep that one")
	default:
		o.primary = []mirror{readMirror(old, f)}
	}
	if document.IsTemplate(o.list.text) {
		list.Fail(`cannot be a template of its own; use $RELEASE, $MIRROR and $SECURITY`)
	} else {
		o.listIsDeb822 = isDeb822(list, withExamples(o.list.text))
	}
	for _, item := range suites.OneOrMore() {
		suite := item.Word("a suite", "-._/${}")
		if slices.Contains([]string{"updates", "backports", "security", "proposed"}, suite) {
			suite = "$RELEASE-" + suite
		} else if suite == "release" {
			suite = "$RELEASE"
		}
		o.disabled = append(o.disabled, suite)
	}
	if o.preserve && (list.Given() || suites.Given()) {
		preserve.Warn("is true, so sources_list and disable_suites are not applied")
	}
	return o
}

func readMirrors(v document.Value) []mirror {
	return v.Items().Map(func(item document.Value) mirror { return readMirror(item, item.Fields()) })
}

func readMirror(v document.Value, f document.Fields) mirror {
	m := mirror{at: v, key: readAptKey(f), arches: f.Get("arches").Words("an architecture", "-")}
	uris := f.Get("search").OneOrMore()
	if f.Get("uri").Given() {
		uris = []document.Value{f.Get("uri")}
	}
	for _, item := range uris {
		uri := item.OneLine()
		if item.IsScalar() && (!strings.Contains(uri, ":") || strings.ContainsAny(uri, ` "#`)) {
			item.Fail("is not a URL; give one such as https://deb.debian.org/debian")
		}
		m.uris = append(m.uris, uri)
	}
	if dns := f.Get("search_dns"); dns.Bool(false) && len(uris) == 0 {
		dns.Fail("finding a mirror in DNS is not supported; give its address as uri")
	}
	return m
}

// pickMirror returns the item for the root's architecture, or else the default one.
func pickMirror(p *module.Plan, mirrors []mirror) (picked mirror) {
	arch := ""
	for _, m := range mirrors {
		if len(m.arches) == 0 || slices.Contains(m.arches, "default") {
			picked = m
		}
		if arch == "" && slices.ContainsFunc(m.arches, func(name string) bool { return name != "default" }) {
			_, status, _ := strings.Cut(p.Root.Read("var/lib/dpkg/status"), "Package: dpkg\n")
			arch = stanzaField(status, "Architecture")
			if arch == "" {
				p.Refuse(m.at, "the root's dpkg does not tell its architecture; use arches: [default]")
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
func (m mirror) plan(p *module.Plan, work *Work, name string) (uri, keyFile string) {
	if m.key.at.Given() {
		keyFile = "/etc/apt/trusted.gpg.d/textar-" + name + ".asc"
		m.key.plan(p, work, keyFile[1:])
	}
	if len(m.uris) == 0 {
		return "", keyFile
	}
	uris := strings.Fields(hideLogins(p, m.at, name, strings.Join(m.uris, " ")))
	work.sources = append(work.sources, m.uris...)
	if len(uris) < 2 {
		return strings.Join(uris, ""), keyFile
	}
	// apt goes through such a list itself, each time that a mirror fails.
	var list string
	for i, uri := range uris {
		list += fmt.Sprintf("%s\tpriority:%d\n", uri, i+1)
	}
	file := "etc/apt/mirrors/textar-" + name + ".list"
	f := privateIfSecret(secretIfCredentials(provision.WholeFile(file, 0o644, list), list), list)
	if f.Mode == 0o600 {
		f.Owner = "_apt" // apt reads this list as the user that it downloads as
	}
	p.File(m.at, f)
	return "mirror+file:/" + file, keyFile
}

// plan changes the distribution's own sources, and returns the variables for the others.
func (o ownSources) plan(p *module.Plan, work *Work) aptVariables {
	files, release := ownSourceFiles(p.Root), p.Root.Distro.Codename
	change := sourceChange{release: release}
	change.primary.from, change.security.from = ownMirrors(p.Root, files)
	change.primary.to, change.primary.key = pickMirror(p, o.primary).plan(p, work, "primary")
	change.security.to, change.security.key = pickMirror(p, o.security).plan(p, work, "security")
	// Ubuntu's mirrors carry its security updates. Debian's do not.
	if change.security.to == "" && p.Root.Distro.UbuntuCodename != "" {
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
	work.sources = append(work.sources, change.disabled...)

	if o.list.text != "" {
		o.replace(p, work, files, vars.fill(p, o.list.at, o.list.text), sourceChange{disabled: change.disabled})
		return vars
	}
	if change.primary.to != "" && change.primary.from == "" || change.security.to != "" && len(o.security) > 0 && change.security.from == "" {
		p.Lacks(o.at, "the root has no source of its own to point at this mirror; give sources_list too")
	}
	mirrors := change.primary.to + " " + change.security.to
	for _, file := range files {
		f := p.Root.EditedFile(file, 0o644, func(old string) string { return change.apply(file, old) })
		p.File(o.at, privateIfSecret(secretIfCredentials(f, mirrors+p.Root.Read(file)), mirrors))
	}
	return vars
}

// replace puts sources_list in the place of all the distribution's own sources.
func (o ownSources) replace(p *module.Plan, work *Work, files []string, text string, change sourceChange) {
	target := "etc/apt/sources.list"
	if o.listIsDeb822 {
		target = aptSourcesDir + "/debian.sources"
		if p.Root.Distro.UbuntuCodename != "" {
			target = aptSourcesDir + "/ubuntu.sources"
		}
	}
	work.sources = append(work.sources, text)
	rest := change.apply(target, hideLogins(p, o.list.at, "sources_list", text))
	p.File(o.list.at, privateIfSecret(secretIfCredentials(provision.WholeFile(target, 0o644, rest), text), rest))
	for _, file := range files {
		if file != target {
			p.Put(o.list.at, file, 0o644, "# textar-agent has put the sources in /"+target+".\n")
		}
	}
}
