package cloudconfig

import (
	"cmp"
	"io/fs"
	"path"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/text/yamldoc"
)

const aptSourcesDir = "etc/apt/sources.list.d"

func aptModule() module {
	later := unsupported(useFilesOrRuncmd)
	source := object(keys{"source": aText, "key": aText, "keyid": aText, "keyserver": aText, "filename": aText, "append": aBool})
	return module{keys{"apt": object(keys{
		"sources": mapOf(source), "conf": aText, "preserve_sources_list": aBool,
		"proxy": aText, "http_proxy": aText, "https_proxy": aText, "ftp_proxy": aText,
		"primary": later, "security": later, "disable_suites": later, "sources_list": later, "debconf_selections": later,
		"add_apt_repo_match": later, "generate_mirrorlists": later,
	})}, dispatch.Late, readApt}
}

type apt struct {
	at, confAt, sourcesAt value
	conf, proxies         string
	sources               []aptSource
}

// An aptSource is one item of apt.sources.
type aptSource struct {
	at, keyAt value
	// file has no extension yet.
	file, source, key string
	deb822, append    bool
}

func readApt(doc fields) config {
	v := doc.get("apt")
	f := v.fields()
	if len(f) == 0 {
		return nil
	}
	if preserve := f.get("preserve_sources_list"); !preserve.Bool(true) {
		preserve.warn("the root's own sources are always kept")
	}
	a := apt{at: v, confAt: f.get("conf"), sourcesAt: f.get("sources"), conf: endLine(f.get("conf").Text()), proxies: readAptProxies(f)}
	for _, kv := range a.sourcesAt.pairs() {
		a.sources = append(a.sources, readAptSource(kv))
	}
	return a
}

func (a apt) plan(p *planner) {
	if !p.software.uses("apt-get") {
		p.warn(a.at, "the root does not use apt, so nothing reads these files")
	}
	if a.confAt.Given() {
		p.file(a.confAt, secretIfCredentials(wholeFile("etc/apt/apt.conf.d/94textar-config", 0o644, a.conf), a.conf))
	}
	if a.proxies != "" {
		p.file(a.at, secretIfCredentials(wholeFile("etc/apt/apt.conf.d/90textar-proxy", 0o644, a.proxies), a.proxies))
	}
	if len(a.sources) == 0 {
		return
	}
	variables := p.aptVariables()
	for _, s := range a.sources {
		s.plan(p, variables)
	}
	if !p.software.update.Given() && p.software.uses("apt-get") {
		p.software.update = a.sourcesAt // as in cloud-init
	}
}

// secretIfCredentials hides a file whose text may hold user:password@host.
func secretIfCredentials(f dispatch.File, text string) dispatch.File {
	f.Secret = strings.Contains(text, "@")
	return f
}

func readAptProxies(keys fields) (conf string) {
	for _, key := range []string{"proxy", "http_proxy", "https_proxy", "ftp_proxy"} {
		url := keys.get(key).OneLine()
		if strings.ContainsAny(url, `" `) {
			keys.get(key).Fail("is not a URL; percent-encode its quotes and spaces")
		}
		if scheme := cmp.Or(strings.TrimSuffix(strings.TrimSuffix(key, "proxy"), "_"), "http"); url != "" {
			conf += "Acquire::" + scheme + `::Proxy "` + url + "\";\n"
		}
	}
	return conf
}

func readAptSource(kv pair) aptSource {
	keys := kv.val.fields()
	name := kv.key
	if keys.get("filename").Given() {
		name = keys.get("filename")
	}
	// apt skips files with other characters in their names.
	file := strings.TrimSuffix(strings.TrimSuffix(name.Word("a file name that apt reads", "_.-/"), ".list"), ".sources")
	if !path.IsAbs(file) {
		if strings.Contains(file, "/") {
			name.Fail("must be a plain file name, or a path that starts with /")
		}
		file = aptSourcesDir + "/" + file
	}
	s := aptSource{
		at: keys.get("source"), keyAt: keys.get("key"), file: name.part(file).rootPath(),
		source: strings.TrimSpace(keys.get("source").Text()), append: keys.get("append").Bool(true),
	}
	if key := s.keyAt; key.Given() {
		text := mapLines(strings.TrimSpace(key.Text()), strings.TrimSpace)
		if !strings.HasPrefix(text, "-----BEGIN PGP PUBLIC KEY BLOCK-----\n") || !strings.HasSuffix(text, "\n-----END PGP PUBLIC KEY BLOCK-----\n") {
			key.Fail("is not an armored public key; give the output of gpg --export --armor, as a | block")
		}
		s.key = text
	}
	for _, v := range []value{keys.get("keyid"), keys.get("keyserver")} {
		if v.Given() && keys.get("key").Given() {
			v.warn("is not used, because key is given")
		} else if v.Given() {
			v.Fail("fetching a key is not supported, because the signature would not cover it; give the key itself as key")
		}
	}
	if s.source == "" && (kv.val.IsMap() && !s.keyAt.Given() && !keys.get("keyid").Given() || !kv.val.Given()) {
		kv.val.Fail("needs the key source or key")
	}
	if s.usesKeyFile() && !s.keyAt.Given() {
		s.at.Fail("uses $KEY_FILE, but has no key beside it")
	}
	if s.source != "" {
		examples := map[string]string{"RELEASE": "stable", "MIRROR": "http://a", "PRIMARY": "http://a", "SECURITY": "http://a"}
		s.deb822 = s.at.isDeb822(expand(s.source, func(name string) (string, bool) { return examples[name], examples[name] != "" }))
	}
	return s
}

func (s aptSource) usesKeyFile() bool {
	return strings.Contains(s.source, "$KEY_FILE") || strings.Contains(s.source, "${KEY_FILE}")
}

func (s aptSource) plan(p *planner, variables map[string]string) {
	if s.key != "" {
		dir := "etc/apt/trusted.gpg.d/"
		if s.usesKeyFile() {
			dir = "etc/apt/keyrings/" // trusted for this source alone
		}
		keyFile := dir + path.Base(s.file) + ".asc"
		p.put(s.keyAt, keyFile, 0o644, s.key)
		variables["KEY_FILE"] = "/" + keyFile
		p.software.sources = append(p.software.sources, s.key)
	}
	if s.source == "" {
		return
	}
	v, file := s.at, s.file+".list"
	source := expand(s.source, func(name string) (string, bool) {
		with, known := variables[name]
		if known && with == "" {
			p.refuse(v, "the root does not tell what $%s is; write it out", name)
		}
		return with, known
	}) + "\n"
	if s.deb822 {
		// A blank line keeps the stanza apart from the one before it.
		file, source = s.file+".sources", "\n"+source
	}
	f := wholeFile(file, 0o644, source)
	if s.append {
		f = p.editedFile(file, 0o644, func(old string) string { return appendOnce(endLine(old), source) })
	}
	p.file(v, secretIfCredentials(f, source))
	p.software.sources = append(p.software.sources, source)
}

// isDeb822 tells the two forms of sources.list(5) apart, and reports text that
// is neither, since one bad line stops apt altogether.
func (v value) isDeb822(source string) bool {
	if strings.ContainsFunc(source, func(r rune) bool { return yamldoc.IsControl(r) && r != '\n' && r != '\t' }) {
		v.Fail("holds a control character; remove it")
	}
	if lower := "\n" + strings.ToLower(source); strings.Contains(lower, "\ntypes:") {
		if !strings.Contains(lower, "\nuris:") || !strings.Contains(lower, "\nsuites:") {
			v.Fail("needs the fields Types, URIs and Suites")
		}
		return true
	}
	for line := range strings.Lines(source) {
		line, _, _ = strings.Cut(line, "#")
		if uri, _ := debLine(line); uri == "" && strings.TrimSpace(line) != "" {
			v.Fail(`must be "deb [options] URI suite components" or a deb822 stanza; short forms such as ppa: are not supported`)
			break
		}
	}
	return false
}

// debLine returns the URI and suite of a one-line source, or nothing.
func debLine(line string) (uri, suite string) {
	kind := firstField(line)
	line = strings.TrimSpace(strings.TrimPrefix(strings.TrimSpace(line), kind))
	if strings.HasPrefix(line, "[") {
		_, line, _ = strings.Cut(line, "]")
	}
	f := strings.Fields(line)
	// An exact path takes no components, and a suite needs some.
	if kind != "deb" && kind != "deb-src" || len(f) < 2 || !strings.Contains(f[0], ":") || strings.HasSuffix(f[1], "/") != (len(f) == 2) {
		return "", ""
	}
	return f[0], f[1]
}

// aptVariables takes the mirrors from the distribution's own sources.
func (p *planner) aptVariables() map[string]string {
	var primary, security string
	note := func(uri string, suites ...string) {
		if slices.Contains(suites, p.distro.codename) {
			primary = cmp.Or(primary, uri)
		}
		if slices.Contains(suites, p.distro.codename+"-security") {
			security = cmp.Or(security, uri)
		}
	}
	for line := range strings.Lines(p.read("etc/apt/sources.list")) {
		note(debLine(line))
	}
	for _, pattern := range []string{"*debian.sources", "ubuntu.sources"} {
		names, _ := fs.Glob(p.root, aptSourcesDir+"/"+pattern)
		for _, name := range names {
			for stanza := range strings.SplitSeq(p.read(name), "\n\n") {
				field := func(name string) string {
					_, rest, _ := strings.Cut("\n"+stanza, "\n"+name+":")
					rest, _, _ = strings.Cut(rest, "\n")
					return rest
				}
				note(firstField(field("URIs")), strings.Fields(field("Suites"))...)
			}
		}
	}
	return map[string]string{"RELEASE": p.distro.codename, "MIRROR": primary, "PRIMARY": primary, "SECURITY": cmp.Or(security, primary)}
}
