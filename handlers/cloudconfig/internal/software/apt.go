package software

import (
	"cmp"
	"net/url"
	"strconv"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/shape"
	"github.com/textaragent/textar-agent/internal/provision"
	"github.com/textaragent/textar-agent/internal/text/textedit"
)

// Apt returns the module for apt's sources and settings.
func Apt(work *Work) module.Module {
	source := shape.Object(shape.Keys{"source": shape.Text, "key": shape.Text, "keyid": shape.Text, "keyserver": shape.Text, "filename": shape.Text, "append": shape.Bool})
	mirrors := shape.ListOf(shape.Object(shape.Keys{
		"arches": shape.OneOrMore(shape.Text), "uri": shape.Text, "search": shape.OneOrMore(shape.Text), "search_dns": shape.Bool,
		"key": shape.Text, "keyid": shape.Text, "keyserver": shape.Text,
	}))
	shortForms := shape.Ignored("is ignored; the only short form of a source is ppa:")
	return module.New(shape.Keys{
		"apt": shape.Object(shape.Keys{
			"sources": shape.MapOf(source), "primary": mirrors, "security": mirrors,
			"sources_list": shape.Text, "disable_suites": shape.OneOrMore(shape.Text), "preserve_sources_list": shape.Bool,
			"conf": shape.Text, "proxy": shape.Text, "http_proxy": shape.Text, "https_proxy": shape.Text, "ftp_proxy": shape.Text,
			"debconf_selections": shape.Either(shape.Text, shape.MapOf(shape.Text)), "add_apt_repo_match": shortForms,
			"generate_mirrorlists": shape.Ignored("is ignored; primary and security go into the sources themselves"),
		}),
		"apt_pipelining": shape.Text,
		// These are the older names of keys under apt.
		"apt_sources": shape.Either(shape.ListOf(source), shape.MapOf(source)), "apt_mirror": shape.Text, "apt_mirror_search": shape.OneOrMore(shape.Text),
		"apt_proxy": shape.Text, "apt_http_proxy": shape.Text, "apt_https_proxy": shape.Text, "apt_ftp_proxy": shape.Text,
		"apt_preserve_sources_list": shape.Bool, "apt_custom_sources_list": shape.Text, "add_apt_repo_match": shortForms,
	}, dispatch.Late, work.readApt)
}

// apt is what the keys that configure apt come to.
type apt struct {
	work             *Work
	at               document.Value
	conf, pipelining setting
	// selections holds the answers of each part.
	selections []setting
	proxyConf  string
	sourcesAt  document.Value
	sources    []aptSource
	own        ownSources
}

// A setting is text that was read, and the key that it came from.
type setting struct {
	at   document.Value
	text string
}

func (work *Work) readApt(doc document.Fields) module.Config {
	a := apt{work: work, at: doc.Get("apt")}
	f := a.at.Fields()
	for _, names := range [][2]string{
		{"apt_sources", "sources"}, {"apt_proxy", "proxy"}, {"apt_http_proxy", "http_proxy"}, {"apt_https_proxy", "https_proxy"},
		{"apt_ftp_proxy", "ftp_proxy"}, {"apt_preserve_sources_list", "preserve_sources_list"}, {"apt_custom_sources_list", "sources_list"},
		{"apt_mirror", "uri"}, {"apt_mirror_search", "search"}, {"apt_pipelining", "pipelining"},
	} {
		old, name := doc.Get(names[0]).Where(document.Value.Given), names[1]
		given := map[int]document.Value{}
		for _, v := range f.Get(name).Layers() {
			given[v.PartIndex()] = v
		}
		old = old.Where(func(v document.Value) bool {
			twin := given[v.PartIndex()]
			if twin.Given() && !v.Equal(twin.Value) {
				v.Fail("is the older name of apt.%s, which is given too; keep that one", name)
			}
			return !twin.Given()
		})
		if old.Given() {
			f[name], a.at = document.Joined(f.Get(name), old), cmp.Or(a.at.Where(document.Value.Given), old)
		}
	}
	if len(f) == 0 {
		return nil
	}
	a.conf = setting{f.Get("conf"), textedit.EndLine(f.Get("conf").Text())}
	a.pipelining = readPipelining(f.Get("pipelining"))
	a.selections = f.Get("debconf_selections").Layers().Map(readSelections)
	a.proxyConf = readAptProxies(f)
	a.sourcesAt, a.sources = f.Get("sources"), readAptSources(f.Get("sources"))
	a.own = readOwnSources(f)
	return a
}

func readPipelining(v document.Value) setting {
	switch {
	case !v.Given(), v.Is("os"), v.Is("none"), v.Is("unchanged"):
		return setting{}
	case v.IsFalse():
		return setting{v, "0"}
	}
	return setting{v, strconv.FormatInt(v.Int(0, 1000), 10)}
}

// readSelections joins the sets of answers in the order of their names.
func readSelections(v document.Value) setting {
	sets := []document.Value{v}
	if v.IsMap() {
		sets = listOrSorted(v)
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

// readAptProxies returns the lines of apt.conf that set the proxies.
func readAptProxies(f document.Fields) (conf string) {
	for _, key := range []string{"proxy", "http_proxy", "https_proxy", "ftp_proxy"} {
		address := f.Get(key).OneLine()
		if strings.ContainsAny(address, `" `) {
			f.Get(key).Fail("is not a URL; percent-encode its quotes and spaces")
		}
		if address != "" {
			scheme := cmp.Or(strings.TrimSuffix(strings.TrimSuffix(key, "proxy"), "_"), "http")
			conf += "Acquire::" + scheme + `::Proxy "` + address + "\";\n"
		}
	}
	return conf
}

func (a apt) Plan(p *module.Plan) {
	usesApt := uses(p.Root, "apt-get")
	if !usesApt {
		p.Warn(a.at, "the root does not use apt, so nothing reads these files")
	}
	a.planConf(p)
	for _, answers := range a.selections {
		if answers.text != "" && usesApt {
			p.Act(answers.at, dispatch.Action{
				ID: "apt/debconf_selections", Input: provision.Input(answers.text), Summary: "give debconf the answers for packages to come",
				Needs: []string{DebconfSet}, Run: provision.WithTools(func(t provision.Tools) error { return t.Feed(answers.text, DebconfSet) }),
			})
		}
	}
	if len(a.sources) == 0 && !a.own.at.Given() {
		return
	}
	a.work.keyFiles = map[string]bool{}
	variables := a.own.plan(p, a.work)
	for _, s := range a.sources {
		s.plan(p, a.work, variables)
	}
	// As in cloud-init, new sources call for a new index.
	if len(a.sources) > 0 && usesApt {
		a.work.newSources = a.sourcesAt
	}
}

// DebconfSet is the program that gives debconf its answers.
const DebconfSet = "debconf-set-selections"

func (a apt) planConf(p *module.Plan) {
	if a.conf.at.Given() {
		if len(urlsWithLogins(a.conf.text)) > 0 {
			p.Warn(a.conf.at, "holds a password, so only root may read the file, and apt warns other users of that; give the URL as a proxy or a source")
		}
		f := secretIfCredentials(provision.WholeFile("etc/apt/apt.conf.d/94textar-config", 0o644, a.conf.text), a.conf.text)
		p.File(a.conf.at, privateIfSecret(f, a.conf.text))
	}
	if a.pipelining.text != "" {
		p.Put(a.pipelining.at, "etc/apt/apt.conf.d/90textar-pipelining", 0o644, `Acquire::http::Pipeline-Depth "`+a.pipelining.text+"\";\n")
	}
	if conf := a.proxyConf; conf != "" {
		rest := hideLogins(p, a.at, "proxy", conf)
		p.File(a.at, privateIfSecret(secretIfCredentials(provision.WholeFile("etc/apt/apt.conf.d/90textar-proxy", 0o644, rest), conf), rest))
	}
}

// secretIfCredentials hides a file whose text may hold user:password@host.
func secretIfCredentials(f dispatch.File, text string) dispatch.File {
	f.Secret = strings.Contains(text, "@")
	return f
}

// hideLogins returns text without the logins in its URLs. It plans a private
// file for them, since every user can read apt's other files. It warns of a secret
// that cannot be moved, and the caller then makes its file private.
func hideLogins(p *module.Plan, at document.Value, name, text string) string {
	if hasToken(text) {
		p.Warn(at, "seems to have a token in a URL's path, which apt shows to every user in the names of /var/lib/apt/lists; give it as the URL's user or password, if the server allows")
	}
	var logins string
	for _, u := range urlsWithLogins(text) {
		user, password, _ := strings.Cut(u.login, ":")
		user, _ = url.PathUnescape(user)
		password, _ = url.PathUnescape(password)
		// apt_auth.conf(5) has no quotes or escapes.
		if user+password == "" || strings.ContainsFunc(user+password, func(r rune) bool { return r <= ' ' }) {
			p.Warn(at, "the login stays in this URL, since apt's file of logins cannot hold a space")
			continue
		}
		text = strings.Replace(text, u.whole, u.public, 1)
		// A token often stands alone, as the user or as the password.
		logins += "machine " + u.public
		if user != "" {
			logins += " login " + user
		}
		if password != "" {
			logins += " password " + password
		}
		logins += "\n"
	}
	file := "etc/apt/auth.conf.d/textar-" + name + ".conf"
	if logins != "" {
		p.File(at, provision.SecretFile(file, logins))
	} else if provision.Present(p.Root.Now, file) && !p.Root.IsAdded(file) {
		p.File(at, dispatch.File{Path: file, Kind: dispatch.Absent, Override: true, Secret: true})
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
