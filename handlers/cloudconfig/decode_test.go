//go:build linux

package cloudconfig

import (
	"bytes"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/textaragent/textar-agent/dispatch"
)

// equipped is a root that has every tool that planning looks for.
func equipped() map[string]string {
	files := map[string]string{
		"etc/os-release":         "ID=debian\nVERSION_CODENAME=bookworm\n",
		"etc/passwd":             "root:x:0:0:root:/root:/bin/sh\n",
		"etc/group":              "root:x:0:\n",
		"usr/share/zoneinfo/UTC": "TZif2",
	}
	for tool := range strings.FieldsSeq("useradd usermod groupadd chpasswd chage apt-get ssh-keygen mkswap update-ca-certificates") {
		files["usr/sbin/"+tool] = "#!/bin/sh\n"
	}
	files["bin/sh"] = "#!/bin/sh\n"
	return files
}

// badDocuments holds SECRET wherever a message might be tempted to quote.
func badDocuments() map[string]string {
	return map[string]string{
		"runcmds: [SECRET]":                          "runcmds: did you mean runcmd?",
		"users: [{name: a, shel: SECRET}]":           "users[0].shel: did you mean shell?",
		"landscape: {mode: SECRET}":                  "landscape: this cloud-init key is not supported",
		"users: [{name: a, snapuser: SECRET}]":       "not supported",
		"#cloud-config\n##template:Jinja\na: SECRET": "## template: jinja",
		"hostname: a\nhostname: SECRET":              "hostname: is given twice",
		"ssh_pwauth: no\nssh-pwauth: SECRET":         "two spellings",
		"apt_update: no\npackage_update: yes":        "two spellings",
		"hostname: a\n---\nfqdn: SECRET":             "second YAML document",
		"- SECRET":                                   "is a list, but must be a mapping",
		"SECRET":                                     "must be a mapping",
		"password: *SECRET":                          "names no anchor",
		"password: !SECRET":                          "unknown YAML tag",
		"password: \"SECRET":                         "not valid YAML",
		"runcmd: &a [SECRET, *a]":                    "inside its own anchor",
		"<<: SECRET":                                 "must be a mapping",
		"? [SECRET]\n: b":                            "key that is not text",
		"users: [{name: a, passwd:SECRET}]":          "(key)",
		"user: {plain_text_passwd: a,SECRET}":        "(key)",
		"runcmd: SECRET":                             "runcmd: must be a list",
		"runcmd:\n- echo SECRET: b":                  "put quotes around",
		`runcmd: ["SECRET\0"]`:                       "NUL",
		"user: {ca_certs: SECRET}":                   "remove its indentation",
		"expiredate: SECRET":                         "indent it under",
		"user: {homedri: SECRET}":                    "did you mean homedir?",
		"user: {ssh-keys: SECRET}":                   "did you mean ssh_authorized_keys?",
		"runcmd:\n\t- SECRET":                        "indented with a tab",
		"user:\n  name: a\n\tshell: SECRET":          "with a tab",
		"h\x00o\x00SECRET":                           "UTF-16",
		"# caf\xe9 SECRET":                           "is not UTF-8",
		"hostname: \x1b[0mSECRET":                    "such as",
		"package_update: SECRET":                     "true or false",

		`hostname: "a\nSECRET"`:                     "control character",
		`fqdn: a..SECRET`:                           "not a host name",
		`hostname: .`:                               "not a host name",
		"hostname: " + strings.Repeat("a", 64):      "not a host name",
		"manage_etc_hosts: SECRET":                  "one of",
		"manage_etc_hosts: yes":                     "set hostname or fqdn",
		"timezone: ../../SECRET":                    "not a time zone",
		"timezone: Mars/SECRET":                     "not in the root's",
		"locale: a;SECRET":                          "not a locale",
		`users: [{name: "a\nSECRET"}]`:              "control character",
		`users: [{name: "a\u2028SECRET"}]`:          "control character",
		`users: [{name: -SECRET}]`:                  "not a user or group name",
		`users: [{name: ..}]`:                       "not a user or group name",
		`users: [{gecos: SECRET}]`:                  "needs the key name",
		`users: [{name: a, gecos: "a:SECRET"}]`:     "colon",
		`users: [{name: a, uid: SECRET}]`:           "whole number",
		`users: [{name: a, homedir: SECRET}]`:       "starts with /",
		`users: [{name: a, expiredate: SECRET}]`:    "YYYY-MM-DD",
		`users: [{name: a, passwd: SECRET}]`:        "not a password hash",
		`users: [{name: a, sudo: true}]`:            "must be a rule",
		`users: [{name: a, sudo: SECRET}]`:          "not a sudo rule",
		`users: [{name: a, doas: [permit SECRET]}]`: "must name this user",
		`users: [default]`:                          "handlers.default_user",
		`password: SECRET`:                          "handlers.default_user",

		`users: [{name: a, groups: SECRET, create_groups: no}]`:       "group that the root does not have",
		`users: [{name: a, sudo: "ALL=ALL\nSECRET ALL=ALL"}]`:         "control character",
		`users: [{name: a, plain_text_passwd: "a\nroot:SECRET"}]`:     "control character",
		`{user: a, ssh_authorized_keys: ["ssh-rsa AAAA\nSECRET"]}`:    "control character",
		`{user: a, ssh_authorized_keys: [SECRET]}`:                    "not an SSH public key",
		`chpasswd: {list: ["a:b\nroot:SECRET"]}`:                      "control character",
		`chpasswd: {list: [SECRET]}`:                                  "user:password",
		`chpasswd: {list: ["root:RANDOM"]}`:                           "random passwords",
		`chpasswd: {list: ["root:"]}`:                                 "empty",
		`chpasswd: {users: [{name: root, password: SECRET}]}`:         "type: text",
		`ssh_keys: {rsa_private: SECRET}`:                             "not a whole rsa private key",
		`ssh_keys: {rsa_public: SECRET}`:                              "needs rsa_private",
		`{ssh_deletekeys: yes, ssh_genkeytypes: []}`:                  "no host key",
		`write_files: [{content: SECRET}]`:                            "needs the key path",
		`write_files: [{path: /a/../SECRET}]`:                         "below /",
		`write_files: [{path: /}]`:                                    "below /",
		`write_files: [{path: /a, permissions: 644}]`:                 "decimal",
		`write_files: [{path: /a, permissions: "0899"}]`:              "octal mode",
		`write_files: [{path: /a, encoding: SECRET}]`:                 "one of",
		`write_files: [{path: /a, encoding: b64, content: SECRET!}]`:  "not base64",
		`write_files: [{path: /a, encoding: gz, content: SECRET}]`:    "gzip",
		`write_files: [{path: /a, content: {SECRET: b}}]`:             "must be text",
		`packages: [--SECRET]`:                                        "not a package name",
		`packages: [[a, b, SECRET]]`:                                  "[name, version]",
		`packages: [{snap: [[a, b, SECRET]]}]`:                        "[name, option]",
		`apt: {sources: {a: {source: "ppa:SECRET/b"}}}`:               "for Ubuntu's releases only",
		`apt: {sources: {a: {keyid: SECRET}}}`:                        "40 hexadecimal digits",
		`apt: {sources: {a: {key: SECRET}}}`:                          "armored",
		`apt: {sources: {a: {source: "deb $MIRROR SECRET main"}}}`:    "$MIRROR",
		`apt: {sources: {a/../b: {source: "deb http://a SECRET b"}}}`: "plain file name",
		`yum_repos: {a: {name: SECRET}}`:                              "baseurl",
		`yum_repos: {a: {baseurl: "a\nSECRET"}}`:                      "control character",
		`ca_certs: {trusted: [SECRET]}`:                               "PEM",
		`ntp: {servers: ["a\nSECRET"]}`:                               "control character",
		`mounts: [[sdb, SECRET]]`:                                     "starts with /",
		`mounts: [[sdb, /a, ext4, ro,SECRET]]`:                        "need quotes",
		`swap: {size: SECRET}`:                                        "512M",
		`swap: {size: 1G, filename: /etc/passwd}`:                     "something else",
		`power_state: {mode: SECRET}`:                                 "one of",
		`power_state: {delay: 5}`:                                     "needs the key mode",
	}
}

func TestBadDocuments(t *testing.T) {
	for doc, want := range badDocuments() {
		t.Run(want, func(t *testing.T) {
			err := newMachine(t, equipped()).tryPlan(doc)
			wantError(t, err, want)
			if strings.Contains(err.Error(), "SECRET") {
				t.Errorf("%q is quoted in %q", doc, err)
			}
		})
	}
}

func TestEveryProblemHasItsLine(t *testing.T) {
	m := newMachine(t, equipped())
	doc := "#cloud-config\nruncmds: []\nusers:\n  - name: a\n    uid: x\nwrite_files:\n  - content: b\n"
	headers, _, _ := bytes.Cut(m.bundle(doc), []byte("#cloud-config"))
	top := bytes.Count(headers, []byte("\n"))
	at := func(line int, text string) string { return fmt.Sprintf("b.textar:%d: config0: %s", top+line, text) }
	wantError(t, m.tryPlan(doc), at(2, "runcmds"), at(5, "users[0].uid"), at(7, "write_files[0]"))
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	const doc = "#cloud-config\nhostname: web  \nwrite_files:\n- path: /etc/motd\n  content: |\n    héllo\n    there\n"
	utf16 := func(order unicode.Endianness) string {
		text, err := unicode.UTF16(order, unicode.UseBOM).NewEncoder().String(doc)
		must(t, err)
		return text
	}
	for _, form := range []string{
		doc, "\ufeff" + doc, strings.ReplaceAll(doc, "\n", "\r\n"), strings.TrimSuffix(doc, "\n"),
		utf16(unicode.LittleEndian), utf16(unicode.BigEndian), "---\n" + doc + "---\n",
	} {
		m := newMachine(t, nil)
		m.apply(form)
		m.want("etc/hostname", "web\n")
		m.want("etc/motd", "héllo\nthere\n")
	}
}

func TestEmptyDocuments(t *testing.T) {
	for _, doc := range []string{"", "#cloud-config\n", "{}", "runcmd:\npackages: []\nusers:\nswap: {}\nntp: {enabled: off}"} {
		m := newMachine(t, nil)
		must(t, m.tryPlan(doc))
		if n := len(m.effects.Files) + len(m.effects.Actions); n > 0 {
			t.Errorf("%q has %d effects", doc, n)
		}
	}
}

func TestAnchorsAndMerges(t *testing.T) {
	m := newMachine(t, nil)
	m.apply(`write-files:
- &private {path: /etc/a, permissions: 0600, content: &text 1.10}
- &other {path: /etc/b, permissions: 0640, content: no}
- {path: /etc/c, <<: [*private, *other]}
- {<<: *other, path: /etc/d, content: *text}`)
	m.want("etc/b", "no")
	m.want("etc/c", "1.10")
	m.wantMode("etc/c", 0o600)
	m.want("etc/d", "1.10")
	m.wantMode("etc/d", 0o640)
}

func TestLimits(t *testing.T) {
	laughs := "runcmd:\n- &a0 [x, x]\n"
	for i := range 70 {
		laughs += fmt.Sprintf("- &a%d [*a%d, *a%[2]d]\n", i+1, i)
	}
	m := newMachine(t, nil)
	wantError(t, m.tryPlan(laughs), "aliases expand")
	wantError(t, m.tryPlan("runcmd: ["+strings.Repeat("a,\n", 500_000)+"]"), "items and punctuation")
	wantError(t, m.tryPlan("groups: [&a '"+strings.Repeat("a,", 1000)+"'"+strings.Repeat(", *a", 1000)+"]"), "users and groups")
	wantError(t, m.tryPlan("runcmd: "+strings.Repeat("[", 20000)), "depth")
	wantError(t, m.tryPlan("runcmd: ["+strings.Repeat("{a: b},", 500)+"]"), "more problems follow")
}

func TestManualListsEveryKey(t *testing.T) {
	manual, err := os.ReadFile("../../docs/cloud-init.md")
	must(t, err)
	for _, key := range slices.Concat(slices.Collect(maps.Keys(documentShape(modules()).Keys)), documentShape(modules()).Keys["user"].Keys.Read()) {
		if strings.HasPrefix(key, "apt_") {
			continue
		}
		if !bytes.Contains(manual, []byte("`"+key+"`")) {
			t.Errorf("the manual does not mention %s", key)
		}
	}
}

// A key that is listed but never read would be silently ignored.
func TestEveryKeyIsRead(t *testing.T) {
	m := newMachine(t, equipped())
	for _, key := range documentShape(modules()).Keys.Read() {
		wantError(t, m.tryPlan(key+": [[[{a: b}]]]"), key)
	}
	for _, key := range documentShape(modules()).Keys["user"].Keys.Read() {
		wantError(t, m.tryPlan("user: {<<: {name: a}, "+key+": [[{a: b}]]}"), "user."+key)
	}
}

func FuzzPlan(f *testing.F) {
	for doc := range badDocuments() {
		f.Add(doc)
	}
	f.Add(everyKey)
	m := newMachine(f, equipped()) // planning leaves it as it is
	f.Fuzz(func(t *testing.T, doc string) {
		m.t, m.effects = t, dispatch.Effects{}
		if m.tryPlan(doc) != nil {
			return
		}
		for _, file := range m.effects.Files {
			if file.Edit == nil {
				continue
			}
			for _, old := range []string{"", "a b\r\n# c", doc} {
				once, _ := file.Edit([]byte(old))
				if twice, _ := file.Edit(once); !bytes.Equal(once, twice) {
					t.Errorf("editing %s gives %q, then %q", file.Path, once, twice)
				}
			}
		}
	})
}

const everyKey = `#cloud-config
bootcmd: [[echo, a]]
write_files: [{path: /etc/a, content: b, append: yes}, {path: /etc/c, defer: yes}]
fqdn: a.example.com
manage_etc_hosts: localhost
timezone: UTC
locale: C.UTF-8
groups: [g, {h: [root]}]
user: {name: u, groups: "g, h", sudo: "ALL=(ALL) ALL", doas: [permit u]}
users: [v]
password: p
ssh_authorized_keys: [ssh-ed25519 AAAA]
ssh_pwauth: no
disable_root: yes
ssh_deletekeys: yes
mounts: [[sdb, /srv/a b]]
swap: {size: 1M}
ntp: {servers: [a.example.com]}
apt: {sources: {s: {source: deb http://a.example.com $RELEASE main}}}
yum_repos: {r: {baseurl: "http://a.example.com"}}
packages: [a, [b, 1.10]]
package_upgrade: yes
runcmd: [echo b]
final_message: done
power_state: {mode: reboot, delay: +5}
`

func TestEditingOneKeyRepeatsOnlyItsAction(t *testing.T) {
	m := newMachine(t, equipped())
	inputs := func(doc string) map[string]string {
		must(t, m.tryPlan(doc))
		all := map[string]string{}
		for _, a := range m.effects.Actions {
			if _, twice := all[a.ID]; twice || a.Input == nil && a.Files == nil {
				t.Errorf("action %s needs an ID and an Input of its own", a.ID)
			}
			all[a.ID] = string(a.Input)
		}
		return all
	}
	before := inputs(everyKey)
	for _, c := range []struct{ from, to, id string }{
		{"echo b", "echo c", "runcmd"},
		{"1.10", "1.11", "packages"},
		{"password: p", "password: q", "chpasswd/u"},
		{"[v]", "[{name: v, shell: /bin/sh}]", "users/v"},
		{"AAAA", "BBBB", ""},
	} {
		for id, input := range inputs(strings.Replace(everyKey, c.from, c.to, 1)) {
			if changed := input != before[id]; changed != (id == c.id) {
				t.Errorf("after %q, the input of %s changed: %v", c.to, id, changed)
			}
		}
	}
}
