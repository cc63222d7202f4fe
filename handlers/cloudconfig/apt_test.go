//go:build linux

package cloudconfig

import (
	"context"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp"
	"github.com/ProtonMail/go-crypto/openpgp/armor"
	"github.com/ProtonMail/go-crypto/openpgp/clearsign"
	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/internal/test/testenv"
)

// use makes the machine's actions reach the given servers, with no pause between
// tries. With live, the handler takes the root for the running system, though
// every tool still runs under chroot.
func (m *machine) use(outside module.Services, live bool) {
	if outside.Pause == nil {
		outside.Pause = func(int) time.Duration { return 0 }
	}
	m.Handlers.Register("text/cloud-config", dispatch.HandlerFunc(func(ctx context.Context, req *dispatch.Request) (dispatch.Effects, error) {
		var err error
		req.Live = live
		m.effects, err = planWith(ctx, req, outside)
		return m.effects, err
	}))
}

// serve starts a server on loopback, and returns its URL.
func serve(t *testing.T, handler http.HandlerFunc) string {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return server.URL
}

// A pgpKey is a new key that can sign.
type pgpKey struct{ *openpgp.Entity }

func newPGPKey(t *testing.T) pgpKey {
	t.Helper()
	e, err := openpgp.NewEntity("Repository", "", "", &packet.Config{Algorithm: packet.PubKeyAlgoEdDSA})
	must(t, err)
	return pgpKey{e}
}

func (k pgpKey) id() string { return fmt.Sprintf("%X", k.PrimaryKey.Fingerprint) }

func armored(t *testing.T, keys ...pgpKey) string {
	t.Helper()
	var b strings.Builder
	w, err := armor.Encode(&b, openpgp.PublicKeyType, nil)
	must(t, err)
	for _, k := range keys {
		must(t, k.Serialize(w))
	}
	must(t, w.Close())
	return b.String() + "\n"
}

// signedRepo publishes the package hello under each of the suites, in /repo.
func (m *machine) signedRepo(key pgpKey, suites ...string) http.HandlerFunc {
	m.aptRepo("1")
	index := m.read("repo/Packages")
	for _, suite := range suites {
		const name = "main/binary-all/Packages"
		release := fmt.Sprintf("Suite: %s\nDate: Wed, 01 Jan 2020 00:00:00 UTC\nComponents: main\nArchitectures: all\nSHA256:\n %x %d %s\n",
			suite, sha256.Sum256([]byte(index)), len(index), name)
		var signed strings.Builder
		w, err := clearsign.Encode(&signed, key.PrivateKey, nil)
		must(m.t, err)
		fmt.Fprint(w, release)
		must(m.t, w.Close())
		m.write("repo/dists/"+suite+"/"+name, index)
		m.write("repo/dists/"+suite+"/InRelease", signed.String()+"\n")
	}
	m.sh("mkdir -p /tmp; chmod 1777 /tmp")
	return http.FileServer(http.Dir(m.path("repo"))).ServeHTTP
}

func (m *machine) pretendRelease(release string) {
	m.sh("rm /etc/os-release")
	m.write("etc/os-release", release)
}

func TestAptKeyIsFetchedAndChecked(t *testing.T) {
	m, key, other := newDebian(t), newPGPKey(t), newPGPKey(t)
	m.use(module.Services{}, false)
	repo := serve(t, m.signedRepo(key, "stable"))
	var requests atomic.Int32
	reply := armored(t, other, key)
	keyserver := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if requests.Add(1) < 3 || r.URL.Path != "/pks/lookup" || !strings.HasPrefix(r.FormValue("search"), "0x") {
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		fmt.Fprint(w, reply)
	})
	doc := func(id string) string {
		return fmt.Sprintf("packages: [hello]\napt: {sources: {a: {source: 'deb [signed-by=$KEY_FILE] %s stable main', keyid: '%s', keyserver: '%s'}}}",
			repo, id, strings.Replace(keyserver, "http", "hkp", 1))
	}
	wantError(t, m.tryApply(doc(newPGPKey(t).id())), "the server sent no key with the id")
	if m.exists("etc/apt/keyrings/a.asc") {
		t.Error("a key with another id was trusted")
	}
	// The server sends the right key too, but only the one that is named counts.
	wantError(t, m.tryApply(doc(other.id())), "the package index could not be updated")

	m.applyTwice(doc("0x" + strings.ToLower(key.id()[24:])))
	m.wantWarning("only the end of a fingerprint")
	wantText(t, m.effects.Actions[0].Summary, strings.TrimPrefix(keyserver, "http://"))
	m.wantSh("dpkg-query -W hello; stat -c %a /etc/apt/keyrings/a.asc", "hello\t1\n644")
}

func TestKeyserverAddresses(t *testing.T) {
	for server, want := range map[string]string{
		"": "keyserver.ubuntu.com", "keyserver.ubuntu.com": "keyserver.ubuntu.com", "hkp://keyserver.ubuntu.com:80": "keyserver.ubuntu.com:80",
		"keys.example": "keys.example:11371", "hkps://keys.example": "keys.example", "https://u:SECRET@a.example/gpg": "a.example",
	} {
		m := newMachine(t, equipped())
		must(t, m.tryPlan(fmt.Sprintf("apt_sources: [{keyid: %s, keyserver: '%s'}]", strings.Repeat("AB", 20), server)))
		if got := m.effects.Actions[0].Summary; !strings.HasSuffix(got, " from "+want) {
			t.Errorf("for %q, the plan says %q", server, got)
		}
	}
}

func TestPPA(t *testing.T) {
	m, key := newDebian(t), newPGPKey(t)
	m.pretendRelease("ID=linuxmint\nID_LIKE=ubuntu\nVERSION_CODENAME=wilma\nUBUNTU_CODENAME=noble\n")
	mux := http.NewServeMux()
	mux.Handle("/team/tools/ubuntu/", http.StripPrefix("/team/tools/ubuntu", m.signedRepo(key, "noble")))
	mux.HandleFunc("/~team/+archive/ubuntu/tools", func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintf(w, `{"signing_key_fingerprint": %q}`, key.id())
	})
	mux.HandleFunc("/~team/+archive/ubuntu/ppa", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, `{"signing_key_fingerprint": null}`) })
	reply := armored(t, key)
	mux.HandleFunc("/pks/lookup", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, reply) })
	address := serve(t, mux.ServeHTTP)
	m.use(module.Services{Launchpad: address, PPAs: address, Keyserver: address}, false)
	wantError(t, m.tryApply("apt_sources: [{source: 'ppa:team'}]"), "no signing key yet")
	m.applyTwice("apt_sources: [{source: 'ppa:team/tools'}]\npackages: [hello]")
	m.wantSh("dpkg-query -W hello", "hello\t1")
}

func TestAptSourcesShareAFile(t *testing.T) {
	m := newMachine(t, equipped())
	const list = "etc/apt/sources.list.d/shared.list"
	m.write(list, "deb http://theirs s main\ndeb [signed-by=/etc/apt/keyrings/shared.asc] http://a s main\n")
	must(t, os.Remove(m.path("usr/sbin/apt-get")))
	keys := map[string]string{"a": armored(t, newPGPKey(t)), "b": armored(t, newPGPKey(t)), "c": armored(t, newPGPKey(t))}
	source := func(name, host string) string {
		return fmt.Sprintf("%s: {filename: shared, source: 'deb [signed-by=$KEY_FILE] http://%s s main', key: %q}", name, host, keys[name])
	}
	for _, host := range []string{"b", "edited"} {
		m.applyTwice("apt: {sources: {"+source("a", "a")+", "+source("b", host)+"}}", "apt: {sources: {"+source("c", "c")+"}}")
		want := "deb http://theirs s main\ndeb [signed-by=/etc/apt/keyrings/shared.asc] http://a s main\n" +
			"deb [signed-by=/etc/apt/keyrings/shared-b.asc] http://" + host + " s main\ndeb [signed-by=/etc/apt/keyrings/shared-c.asc] http://c s main\n"
		if got := withoutComments(m.read(list)); got != want {
			t.Errorf("the sources are\n%s", got)
		}
		m.want("etc/apt/keyrings/shared.asc", keys["a"])
		m.want("etc/apt/keyrings/shared-b.asc", keys["b"])
		m.want("etc/apt/keyrings/shared-c.asc", keys["c"])
	}
	m.apply(`apt: {sources: {b: {filename: shared, source: "Types: deb\nURIs: http://b\nSuites: ./"}}}`)
	if strings.Contains(m.read(list), "edited") {
		t.Error("the source is in both forms")
	}
}

func withoutComments(text string) string {
	return regexp.MustCompile(`(?m)^#.*\n`).ReplaceAllString(text, "")
}

func TestAptPasswordsStayPrivate(t *testing.T) {
	m, key := newDebian(t), newPGPKey(t)
	m.use(module.Services{}, false)
	repo := m.signedRepo(key, "stable")
	basic := func(login string) string { return "Basic " + base64.StdEncoding.EncodeToString([]byte(login)) }
	// This proxy answers for the repository itself.
	address := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Proxy-Authorization") != basic("p:SECRET") || r.Header.Get("Authorization") != basic("u@a:SECRET/[b]") {
			w.WriteHeader(http.StatusForbidden)
			return
		}
		http.StripPrefix("/private", repo).ServeHTTP(w, r)
	})
	m.applyTwice(fmt.Sprintf("packages: [hello]\napt: {proxy: '%s', sources: {a: {key: %q, source: 'deb %s/private stable main'}}}",
		strings.Replace(address, "//", "//p:SECRET@", 1), armored(t, key), "http://u%40a:SECRET%2F%5Bb%5D@127.0.0.1:1"))
	m.wantSh("dpkg-query -W hello; grep -rl SECRET /etc/apt | xargs stat -c %a", "hello\t1\n600\n600")

	m.apply("apt: {proxy: 'http://p', conf: 'Acquire::https::Proxy \"http://u:p@a\";'}\nyum_repos: {a: {baseurl: 'https://u:p@a/'}}")
	m.wantWarning("apt.conf: holds a password, so only root may read the file")
	m.wantMode("etc/apt/apt.conf.d/94textar-config", 0o600)
	m.wantSh("ls /etc/apt/auth.conf.d; stat -c %a /etc/yum.repos.d/a.repo", "textar-source-a.conf\n600")
	m.apply("apt_proxy: 'http://u:a%20b@p'")
	m.wantWarning("the login stays in this URL")
	m.wantMode("etc/apt/apt.conf.d/90textar-proxy", 0o600)
}

func TestAptTokensStayPrivate(t *testing.T) {
	const token = "x7Kq2mPz9LwB4nRt"
	const source = "sources: {a: {key: %[1]q, source: 'deb %[2]s stable main'}, b: {filename: a, source: '# no token'}}"
	for name, c := range map[string]struct{ doc, url, login string }{
		"as the user":     {source, "http://" + token + "@HOST/private", token + ":"},
		"as the password": {source, "http://:" + token + "@HOST/private", ":" + token},
		"in the path":     {source, "http://HOST/" + token, ""},
		"in mirrors": {"primary: [{arches: [default], key: %[1]q, search: ['%[2]s', '%[2]s/']}], sources_list: 'deb $MIRROR stable main'",
			"http://HOST/" + token, ""},
	} {
		t.Run(name, func(t *testing.T) {
			testenv.NeedLong(t)
			m, key := newDebian(t), newPGPKey(t)
			m.use(module.Services{}, false)
			repo := m.signedRepo(key, "stable")
			address := serve(t, func(w http.ResponseWriter, r *http.Request) {
				prefix := "/" + token
				if user, password, _ := r.BasicAuth(); user+":"+password == c.login {
					prefix = "/private"
				}
				http.StripPrefix(prefix, repo).ServeHTTP(w, r)
			})
			url := strings.Replace(c.url, "HOST", strings.TrimPrefix(address, "http://"), 1)
			m.apply("packages: [hello]\napt: {" + fmt.Sprintf(c.doc, armored(t, key), url) + "}")
			if c.login == "" {
				m.wantWarning("seems to have a token in a URL's path")
			}
			m.wantSh("dpkg-query -W hello; grep -rl "+token+" /etc/apt | xargs stat -c %a", "hello\t1\n600")
		})
	}
}

func TestMirrors(t *testing.T) {
	const release = "ID=debian\nVERSION_CODENAME=trixie\n"
	const stanzas = "# Ours\nTypes: deb\nURIs: http://127.0.0.1:1/debian\nSuites: trixie trixie-updates trixie-backports\nComponents: main\n" +
		"Signed-By: /usr/share/keyrings/debian-archive-keyring.gpg\n\nTypes: deb\nURIs: http://127.0.0.1:1/security\nSuites: trixie-security\nComponents: main\n"
	const lines = "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] http://127.0.0.1:1/debian trixie main\n" +
		"deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] http://127.0.0.1:1/debian/ trixie-updates main\n" +
		"deb http://127.0.0.1:1/debian trixie-backports main\ndeb http://127.0.0.1:1/security trixie-security main\n"
	for file, old := range map[string]string{"etc/apt/sources.list.d/debian.sources": stanzas, "etc/apt/sources.list": lines} {
		m, key := newDebian(t), newPGPKey(t)
		m.use(module.Services{}, false)
		m.pretendRelease(release)
		m.write(file, old)
		repo := serve(t, m.signedRepo(key, "trixie", "trixie-updates"))
		const fetched = "apt-get indextargets --format '$(RELEASE)' | sort -u"
		m.applyTwice(fmt.Sprintf(`package_update: true
apt:
  primary:
  - {arches: [%s], search: ["http://127.0.0.2:1/gone", %q], key: %q}
  - {arches: [default], uri: "http://127.0.0.1:1/other"}
  disable_suites: [backports, $RELEASE-security]`, m.sh("dpkg --print-architecture"), repo, armored(t, key)))
		m.wantSh(fetched, "trixie\ntrixie-updates")

		m.applyTwice(fmt.Sprintf("{packages: [hello], apt_mirror: %q, apt: {sources_list: 'deb $MIRROR $RELEASE-updates main'}}", repo))
		m.wantSh(fetched+"; dpkg-query -W hello", "trixie-updates\nhello\t1")
	}
}

func TestMirrorsOfEachDistribution(t *testing.T) {
	const old = "deb http://old s main\ndeb http://other s stable\ndeb http://safe s-security main\n"
	for _, c := range []struct{ id, more, want string }{
		{"debian", "", "deb http://new s main\ndeb http://other s stable\ndeb http://safe s-security main\n"},
		{"ubuntu", "", "deb http://new s main\ndeb http://other s stable\ndeb http://new s-security main\n"},
		{"debian", "security: [{uri: 'http://safer'}]", "deb http://new s main\ndeb http://other s stable\ndeb http://safer s-security main\n"},
		{"ubuntu", "preserve_sources_list: true", old},
	} {
		m := newMachine(t, map[string]string{"etc/os-release": "VERSION_CODENAME=s\nID=" + c.id, "etc/apt/sources.list": old})
		m.applyTwice("apt: {primary: [{arches: [default], uri: 'http://new'}], " + c.more + "}")
		m.want("etc/apt/sources.list", c.want)
	}
}

func TestDebconfSelections(t *testing.T) {
	m := newDebian(t)
	m.apply("apt_pipelining: false\napt: {debconf_selections: {b: hello hello/name string last, a: hello hello/name string first}}")
	m.wantSh("echo get hello/name | debconf-communicate -fnoninteractive; apt-config dump Acquire::http::Pipeline-Depth", "0 last\nAcquire::http::Pipeline-Depth \"0\";")
}

func TestAMirrorThatIsDownIsAFailure(t *testing.T) {
	for id, sources := range map[string]string{
		"debian":   "apt: {sources: {a: {source: 'deb http://127.0.0.1:1/ stable main'}}}",
		"fedora":   "yum_repos: {a: {baseurl: 'http://127.0.0.1:1/', skip_if_unavailable: true, retries: 1}}",
		"opensuse": "yum_repos: {a: {baseurl: 'http://127.0.0.1:1/'}}",
		"arch":     `write_files: [{path: /etc/pacman.conf, content: "[a]\nServer = http://127.0.0.1:1/"}, {path: /var/lib/pacman/a}]`,
	} {
		t.Run(id, func(t *testing.T) {
			m := newDebian(t)
			m.use(module.Services{}, false)
			m.pretendToBe(id)
			m.write("etc/dnf/vars/releasever", "1\n")
			wantError(t, m.tryApply(sources+"\npackage_upgrade: true"), "could not be updated in 6 tries")
		})
	}
}

func TestAMirrorThatComesUpLate(t *testing.T) {
	m, key := newDebian(t), newPGPKey(t)
	repo := m.signedRepo(key, "stable")
	var up atomic.Bool
	address := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if !up.Load() {
			panic(http.ErrAbortHandler)
		}
		repo(w, r)
	})
	m.use(module.Services{Pause: func(n int) time.Duration { up.Store(n > 1); return 0 }}, false)
	m.apply(fmt.Sprintf("packages: [hello]\napt: {sources: {a: {key: %q, source: 'deb %s stable main'}}}", armored(t, key), address))
	m.wantSh("dpkg-query -W hello", "hello\t1")

	// With only packages asked for, one dead source does not stop what the others have.
	m.write("etc/apt/sources.list", "deb http://127.0.0.1:1/ stable main\n")
	m.use(module.Services{}, false)
	m.apply("packages: [hello=1]")
}

func TestAnUpgradeBringsBackNoAuthority(t *testing.T) {
	m := newDebian(t)
	m.sh(`cd /; openssl req -x509 -newkey ed25519 -nodes -subj /CN=ours -set_serial -5 -keyout key -out ours.crt
		mkdir -p pkg/DEBIAN pkg/usr/share repo; cp -a usr/share/ca-certificates pkg/usr/share
		cp --parents usr/sbin/update-ca-certificates pkg
		openssl req -x509 -newkey ed25519 -nodes -subj /CN=new -keyout key -out pkg/usr/share/ca-certificates/mozilla/New.crt
		for f in config postinst templates triggers; do cp -p var/lib/dpkg/info/ca-certificates.$f pkg/DEBIAN/$f; done
		sed -i 's|^CERTS_LIST="|&mozilla/New.crt, |' pkg/DEBIAN/config; grep -q New.crt pkg/DEBIAN/config
		printf 'Package: ca-certificates\nVersion: 9:1\nArchitecture: all\nMaintainer: root\nDescription: test\n' >pkg/DEBIAN/control
		chmod -R a+rX pkg; dpkg-deb -Znone -b pkg repo/a.deb; cd repo
		{ cat /pkg/DEBIAN/control; printf 'Filename: ./a.deb\nSize: %s\nSHA256: %.64s\n' $(stat -c %s a.deb) "$(sha256sum a.deb)"; } >Packages`)
	m.apply(localAptSource + fmt.Sprintf("package_upgrade: true\nca_certs: {remove_defaults: true, trusted: [%q]}", m.read("ours.crt")))
	m.wantSh("dpkg-query -W ca-certificates", "ca-certificates\t9:1")
	m.want("etc/ssl/certs/ca-certificates.crt", m.read("ours.crt"))
}

func TestBadAptKeys(t *testing.T) {
	wantRefusals(t, equipped(), map[string]string{
		"apt: {sources: {a: {keyid: 0123ABCD, keyserver: 'ldap://SECRET'}}}": "is not a key server",
		"apt: {sources: {a: {source: 'ppa:../SECRET'}}}":                     "ppa:OWNER/NAME",
		"apt: {sources: {a: {source: 'cloud-archive:SECRET'}}}":              "a deb822 stanza, or ppa:",
		"apt: {sources: {a: {source: 'deb [signed-by=$KEY_FILE] a:b c d'}}}": "no key or keyid",
		"apt: {primary: [{uri: SECRET}]}":                                    "is not a URL",
		"apt: {primary: [{search_dns: true}]}":                               "give its address as uri",
		"apt: {sources_list: SECRET}":                                        "deb [options]",
		"apt: {debconf_selections: {a: SECRET}}":                             "package question type answer",
		"{apt: {proxy: 'http://a'}, apt_proxy: 'http://SECRET'}":             "older name of apt.proxy",
		"apt_pipelining: SECRET":                                             "whole number",
	})
}

func TestKeyFileInLowerCase(t *testing.T) {
	m, key := newMachine(t, nil), armored(t, newPGPKey(t))
	const source = "source: 'deb [signed-by=$key_file] http://a s main'"
	m.apply(fmt.Sprintf("apt: {sources: {a: {%s, key: %q}}}", source, key))
	if m.exists("etc/apt/trusted.gpg.d/a.asc") {
		t.Error("the key is trusted for every source")
	}
	wantError(t, m.tryPlan(fmt.Sprintf("apt: {sources: {a: {key: %q}, b: {%s}}}", key, source)), "has no key or keyid")
}
