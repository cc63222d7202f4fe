package cloudconfig

import (
	"cmp"
	"net/url"
	"strconv"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/provision"
	"github.com/textaragent/textar-agent/internal/text/textedit"
)

func aptModule() module {
	source := object(keys{"source": aText, "key": aText, "keyid": aText, "keyserver": aText, "filename": aText, "append": aBool})
	mirrors := listOf(object(keys{
		"arches": oneOrMore(aText), "uri": aText, "search": oneOrMore(aText), "search_dns": aBool,
		"key": aText, "keyid": aText, "keyserver": aText,
	}))
	shortForms := ignored("is ignored; the only short form of a source is ppa:")
	return module{keys{
		"apt": object(keys{
			"sources": mapOf(source), "primary": mirrors, "security": mirrors,
			"sources_list": aText, "disable_suites": oneOrMore(aText), "preserve_sources_list": aBool,
			"conf": aText, "proxy": aText, "http_proxy": aText, "https_proxy": aText, "ftp_proxy": aText,
			"debconf_selections": either(aText, mapOf(aText)), "add_apt_repo_match": shortForms,
			"generate_mirrorlists": ignored("is ignored; primary and security go into the sources themselves"),
		}),
		"apt_pipelining": aText,
		// These are the older names of keys under apt.
		"apt_sources": either(listOf(source), mapOf(source)), "apt_mirror": aText, "apt_mirror_search": oneOrMore(aText),
		"apt_proxy": aText, "apt_http_proxy": aText, "apt_https_proxy": aText, "apt_ftp_proxy": aText,
		"apt_preserve_sources_list": aBool, "apt_custom_sources_list": aText, "add_apt_repo_match": shortForms,
	}, dispatch.Late, readApt}
}

// apt is what the keys that configure apt come to.
type apt struct {
	at               value
	conf, pipelining setting
	// selections holds the answers of each part.
	selections []setting
	proxies    []aptProxy
	sourcesAt  value
	sources    []aptSource
	own        ownSources
}

// A setting is text that was read, and the key that it came from.
type setting struct {
	at   value
	text string
}

type aptProxy struct{ scheme, url string }

func readApt(doc fields) config {
	a := apt{at: doc.get("apt")}
	f := a.at.fields()
	for _, names := range [][2]string{
		{"apt_sources", "sources"}, {"apt_proxy", "proxy"}, {"apt_http_proxy", "http_proxy"}, {"apt_https_proxy", "https_proxy"},
		{"apt_ftp_proxy", "ftp_proxy"}, {"apt_preserve_sources_list", "preserve_sources_list"}, {"apt_custom_sources_list", "sources_list"},
		{"apt_mirror", "uri"}, {"apt_mirror_search", "search"}, {"apt_pipelining", "pipelining"},
	} {
		old, name := doc.get(names[0]).where(value.Given), names[1]
		given := map[int]value{}
		for _, v := range f.get(name).layers() {
			given[v.partIndex()] = v
		}
		old = old.where(func(v value) bool {
			twin := given[v.partIndex()]
			if twin.Given() && !v.Equal(twin.Value) {
				v.Fail("is the older name of apt.%s, which is given too; keep that one", name)
			}
			return !twin.Given()
		})
		if old.Given() {
			f[name], a.at = joined(f.get(name), old), cmp.Or(a.at.where(value.Given), old)
		}
	}
	if len(f) == 0 {
		return nil
	}
	a.conf = setting{f.get("conf"), textedit.EndLine(f.get("conf").Text())}
	a.pipelining = readPipelining(f.get("pipelining"))
	for _, v := range f.get("debconf_selections").layers() {
		a.selections = append(a.selections, readSelections(v))
	}
	a.proxies = readAptProxies(f)
	a.sourcesAt, a.sources = f.get("sources"), readAptSources(f.get("sources"))
	a.own = readOwnSources(f)
	return a
}

func readPipelining(v value) setting {
	switch {
	case !v.Given(), v.Is("os"), v.Is("none"), v.Is("unchanged"):
		return setting{}
	case v.IsFalse():
		return setting{v, "0"}
	}
	return setting{v, strconv.FormatInt(v.Int(0, 1000), 10)}
}

// readSelections joins the sets of answers in the order of their names.
func readSelections(v value) setting {
	sets := []value{v}
	if v.IsMap() {
		sets = v.listOrSorted()
	}
	var all strings.Builder
	for _, set := range sets {
		text := textedit.EndLine(set.Text())
		for line := range strings.Lines(strings.ReplaceAll(text, "\\\n", "")) {
			if words := strings.Fields(line); len(words) > 0 && len(words) < 3 && words[0][0] != '#' {
				set.Fail("each line must be: package question type answer")
				break
			}
		}
		all.WriteString(text)
	}
	return setting{v, all.String()}
}

func readAptProxies(f fields) (proxies []aptProxy) {
	for _, key := range []string{"proxy", "http_proxy", "https_proxy", "ftp_proxy"} {
		address := f.get(key).OneLine()
		if strings.ContainsAny(address, `" `) {
			f.get(key).Fail("is not a URL; percent-encode its quotes and spaces")
		}
		if address != "" {
			proxies = append(proxies, aptProxy{cmp.Or(strings.TrimSuffix(strings.TrimSuffix(key, "proxy"), "_"), "http"), address})
		}
	}
	return proxies
}

func (a apt) plan(p *planner) {
	usesApt := p.software.uses("apt-get")
	if !usesApt {
		p.warn(a.at, "the root does not use apt, so nothing reads these files")
	}
	a.planConf(p)
	for _, answers := range a.selections {
		if answers.text != "" && usesApt {
			p.act(answers.at, dispatch.Action{
				ID: "apt/debconf_selections", Input: provision.Input(answers.text), Summary: "give debconf the answers for packages to come",
				Needs: []string{debconfSet}, Run: provision.WithTools(func(t provision.Tools) error { return t.Feed(answers.text, debconfSet) }),
			})
		}
	}
	if len(a.sources) == 0 && !a.own.at.Given() {
		return
	}
	variables := a.own.plan(p)
	for _, s := range a.sources {
		s.plan(p, variables)
	}
	// As in cloud-init, new sources call for a new index.
	if !p.software.update.Given() && len(a.sources) > 0 && usesApt {
		p.software.update = a.sourcesAt
	}
}

const debconfSet = "debconf-set-selections"

func (a apt) planConf(p *planner) {
	if a.conf.at.Given() {
		if len(urlsWithLogins(a.conf.text)) > 0 {
			p.warn(a.conf.at, "holds a password, which every user can read; give the URL as a proxy or a source, which keeps it private")
		}
		p.file(a.conf.at, secretIfCredentials(provision.WholeFile("etc/apt/apt.conf.d/94textar-config", 0o644, a.conf.text), a.conf.text))
	}
	if a.pipelining.text != "" {
		p.put(a.pipelining.at, "etc/apt/apt.conf.d/90textar-pipelining", 0o644, `Acquire::http::Pipeline-Depth "`+a.pipelining.text+"\";\n")
	}
	var conf string
	for _, proxy := range a.proxies {
		conf += "Acquire::" + proxy.scheme + `::Proxy "` + proxy.url + "\";\n"
	}
	if conf != "" {
		p.file(a.at, secretIfCredentials(provision.WholeFile("etc/apt/apt.conf.d/90textar-proxy", 0o644, p.hideLogins(a.at, "proxy", conf)), conf))
	}
}

// secretIfCredentials hides a file whose text may hold user:password@host.
func secretIfCredentials(f dispatch.File, text string) dispatch.File {
	f.Secret = strings.Contains(text, "@")
	return f
}

// hideLogins returns text without the logins in its URLs. It plans a private
// file for them, since every user can read apt's other files.
func (p *planner) hideLogins(at value, name, text string) string {
	var logins string
	for _, u := range urlsWithLogins(text) {
		user, password, _ := strings.Cut(u.login, ":")
		user, _ = url.PathUnescape(user)
		password, _ = url.PathUnescape(password)
		// apt_auth.conf(5) has no quotes or escapes.
		if user == "" || password == "" || strings.ContainsFunc(user+password, func(r rune) bool { return r <= ' ' }) {
			p.warn(at, "every user can read the login in this URL; apt can keep one private only if it has a user, a password and no space")
			continue
		}
		text = strings.Replace(text, u.whole, u.public, 1)
		logins += "machine " + u.public + " login " + user + " password " + password + "\n"
	}
	file := "etc/apt/auth.conf.d/textar-" + name + ".conf"
	if logins != "" {
		f := provision.WholeFile(file, 0o600, logins)
		f.Secret = true
		p.file(at, f)
	} else if provision.Present(p.root.Now, file) && !p.root.IsAdded(file) {
		p.file(at, dispatch.File{Path: file, Kind: dispatch.Absent, Override: true, Secret: true})
	}
	return text
}

// A loginURL is a URL as it is written, its user:password, and the URL without that.
type loginURL struct{ whole, login, public string }

// urlsWithLogins returns the URLs in text that have user:password@.
func urlsWithLogins(text string) (all []loginURL) {
	for word := range strings.FieldsFuncSeq(text, func(r rune) bool { return r <= ' ' || r == '"' }) {
		scheme, after, _ := strings.Cut(word, "://")
		authority, _, _ := strings.Cut(after, "/")
		if at := strings.LastIndex(authority, "@"); at >= 0 {
			all = append(all, loginURL{word, authority[:at], scheme + "://" + after[at+1:]})
		}
	}
	return all
}
