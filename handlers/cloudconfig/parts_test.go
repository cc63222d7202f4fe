//go:build linux

package cloudconfig

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"gopkg.in/yaml.v3"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/software"
	"github.com/textaragent/textar-agent/internal/provision"
)

func TestPartsAreReadTogether(t *testing.T) {
	const keys = "ssh_authorized_keys: [KEY]"
	for _, c := range []struct {
		parts []string
		want  string
	}{
		{[]string{"user: {name: debian, sudo: false}", keys}, "\ndebian: SSH with 1 key\n"},
		{[]string{keys, "user: {name: app, sudo: false}"}, "\napp: SSH with 1 key\n"},
		{[]string{"user: a", "{user: b, " + keys + "}"}, "steps: users/b\n"},
		{[]string{"users: [{name: default, sudo: 'ALL=(ALL) ALL'}]", "{user: {sudo: false}, " + keys + "}"}, "\ndebian: SSH with 1 key\n"},
		{[]string{"user: {sudo: ['ALL=(ALL) NOPASSWD:ALL']}", "{user: {sudo: }, " + keys + "}"}, "\ndebian: SSH with 1 key\n"},
		{[]string{"users: {a: true}", "users: [b]", "users:"}, "steps: users/a users/b\n"},
		{[]string{"chpasswd: {list: 'old:a'}", "chpasswd: {list: ['old:b']}"}, "steps: chpasswd/old\n"},
		{[]string{"runcmd: [a]", "runcmd:", "runcmd: [b]"}, "steps: runcmd runcmd\n"},
		{[]string{"apt_proxy: http://a", "apt: {proxy: 'http://b'}", "apt_mirror: http://c", "apt: {primary: [{uri: 'http://d'}]}"}, "steps:\n"},
	} {
		m := newMachine(t, withSSHD())
		m.Policy.Handlers.DefaultUser = "debian"
		wantText(t, m.report(c.parts...), c.want)
	}
}

func TestALaterPartSaysWhetherAPasswordExpires(t *testing.T) {
	m := newMachine(t, withSSHD())
	if got := m.report("{user: old, password: a}", "chpasswd: {expire: false}"); strings.Contains(got, "must change") || !strings.Contains(got, "chpasswd/old") {
		t.Error(got)
	}
	wantText(t, m.report("{user: old, password: a, chpasswd: {expire: false}}", "chpasswd: {expire: true}"), "must change")
}

func TestFilesOfSeveralParts(t *testing.T) {
	public, first := testKey(t, 1)
	otherPublic, second := testKey(t, 2)
	m := newMachine(t, nil)
	m.applyTwice(
		"{disable_root: false, ssh_authorized_keys: ["+public+"]}", "ssh_authorized_keys: [restrict "+public+"]",
		fmt.Sprintf("{manage_etc_hosts: true, ssh_pwauth: false, ssh_keys: {ed25519_private: %q, ed25519_public: %s}}", first, public),
		"{yum_repos: {r: {baseurl: [a, b], skip-if-unavailable: 0}}, rsyslog: [one], apt: {proxy: 'http://a'}}",
		"{yum_repos: {r: {baseurl: [c], skip_if_unavailable: 1}}, rsyslog: {configs: [two]}, apt_proxy: 'http://b'}",
		fmt.Sprintf("{fqdn: a.example.org, ssh_pwauth: unchanged, ssh_keys: {ed25519_private: %q}}", second),
	)
	m.want("root/.ssh/authorized_keys", "restrict "+public+"\n")
	wantText(t, m.read("etc/hosts"), "127.0.1.1 a.example.org a\n")
	wantText(t, m.read(provision.SSHDDropIn), "PasswordAuthentication no")
	m.want("etc/ssh/ssh_host_ed25519_key.pub", otherPublic+"\n")
	m.want("etc/yum.repos.d/r.repo", "[r]\nbaseurl=c\nskip_if_unavailable=1\n")
	m.want("etc/rsyslog.d/20-cloud-config.conf", "one\ntwo\n")
	m.want("etc/apt/apt.conf.d/90textar-proxy", "Acquire::http::Proxy \"http://b\";\n")
}

func TestALaterPartCannotWidenWhatIsErased(t *testing.T) {
	m := newMachine(t, nil)
	checker := dispatch.Checker{Policy: m.Policy, Handlers: m.Handlers}
	steps := func(parts ...string) (all []string) {
		_, err := checker.Check(t.Context(), "b.textar", m.bundle(parts...))
		must(t, err)
		for _, a := range m.effects.Actions {
			all = append(all, a.ID+" "+string(a.Input))
		}
		return all
	}
	const format = "{device_aliases: {data: /dev/%s}, fs_setup: [{device: data, filesystem: ext4, overwrite: true}]}"
	wantText(t, strings.Join(steps(fmt.Sprintf(format, "sdb"), fmt.Sprintf(format, "sdc")), "\n"), "fs_setup /dev/sdb", "fs_setup /dev/sdc")
	const later = "disk_setup: {/dev/sdb: {layout: [50, 50]}}"
	if got, want := steps("disk_setup: {/dev/sdb: {layout: [100], overwrite: true}}", later), steps(later); !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestMessagesKeepTheirPart(t *testing.T) {
	m := newMachine(t, equipped())
	parts := []string{"runcmd: [a]\nlocale: C\n", "\n\nruncmd:\n- {a: b}\n", "debug: true\ntimezone: Mars/Olympus\n", "users: [{name: root, sudo: ALL=ALL}]\n"}
	plan, err := m.plan(parts...)
	wantError(t, err)
	notes := plan.Warnings
	for _, p := range plan.Problems {
		notes = append(notes, p.Note)
	}
	var got []string
	lines := strings.Split(string(m.bundle(parts...)), "\n")
	for _, n := range notes {
		if n.Entry != "" {
			got = append(got, n.Entry+" "+strings.TrimPrefix(lines[n.Line-1], "X"))
		}
	}
	slices.Sort(got)
	if want := []string{"config1 - {a: b}", "config2 debug: true", "config2 timezone: Mars/Olympus", "config3 users: [{name: root, sudo: ALL=ALL}]"}; !slices.Equal(got, want) {
		t.Errorf("the messages are at %q, want %q", got, want)
	}
}

func TestEachPartHasTheLimitsOfADocument(t *testing.T) {
	m := newMachine(t, equipped())
	most := "groups: '" + strings.Repeat("root,", 9_999) + "'"
	must(t, m.tryPlan(most, most))
	wantError(t, m.tryPlan("runcmd: [a]", most[:len(most)-1]+"a,b'"), "config1", "users and groups")
}

// identities returns what the state would know each action by, for a running system.
func identities(m *machine, parts ...string) (all []string) {
	m.use(module.Services{}, true)
	must(m.t, m.tryPlan(parts...))
	for _, a := range m.effects.Actions {
		all = append(all, fmt.Sprintf("%d %s %q", a.Part, a.ID, a.Input))
	}
	return all
}

// Releases planned each part alone. Their state must still say that these actions are done.
func TestPartsKeepTheIdentitiesThatTheyHaveAlone(t *testing.T) {
	parts := []string{`
user: {name: u, plain_text_passwd: a, lock_passwd: false}
users: [default, {name: v, hashed_passwd: '` + testHash + `', ssh_import_id: gh:a}]
groups: [{g: [u]}]
chpasswd: {list: ['old:a']}
packages: [a, {snap: [s]}]
package_upgrade: true
package_reboot_if_required: true
apt: {debconf_selections: a b c d}
write_files: [{path: /a, defer: true}]
snap: {commands: {0: a}}
phone_home: {url: 'http://a.example', post: [fqdn]}
power_state: {mode: reboot, delay: 5}
runcmd: [a]
`, `
user: {name: u, shell: /bin/sh}
users: [{name: v, groups: [h], ssh_import_id: gh:b}]
groups: [{g: [v]}]
chpasswd: {expire: false, list: ['v:b']}
packages: [b]
apt_get_upgrade_subcommand: upgrade
apt: {debconf_selections: e f g h}
write_files: [{path: /b, defer: true}]
snap: {commands: {0: b}}
phone_home: {url: 'http://b.example'}
power_state: {mode: poweroff}
runcmd: [b]
`}
	m := newMachine(t, withSSHD())
	for tool := range strings.FieldsSeq("snap shutdown reboot " + software.DebconfSet) {
		m.write("usr/bin/"+tool, "#!/bin/sh\n")
	}
	alone := slices.Concat(identities(m, parts[0]), identities(m, "", parts[1]))
	together := identities(m, parts...)
	for _, action := range together {
		// Making the groups again changes nothing.
		if !slices.Contains(alone, action) && !strings.HasPrefix(action, "1 groups ") {
			t.Errorf("%s would run again", action)
		}
	}
	for _, action := range alone {
		overridden := strings.HasPrefix(action, "0 phone_home") || strings.HasPrefix(action, "0 power_state")
		if !slices.Contains(together, action) && !overridden && !strings.Contains(action, " groups ") {
			t.Errorf("%s is lost", action)
		}
	}
}

// splittable is a document for [scatter]. The keys under "overridden" are never the last word.
const splittable = `
whole:
  bootcmd: [a, b, c]
  runcmd: [d, [e, f], g]
  write_files: [{path: /etc/a, content: a}, {path: /etc/a, content: b, append: true}, {path: /etc/c, defer: true}, {path: /etc/d, defer: true, owner: u}]
  hostname: a
  fqdn: a.example.org
  manage_etc_hosts: true
  timezone: UTC
  locale: C.UTF-8
  groups: [g, h]
  user: {name: u, groups: [g, h], sudo: false, shell: /bin/sh, doas: [permit u, deny u cmd a], ssh_authorized_keys: [KEY1]}
  users: [default, {name: v, sudo: ALL=(ALL) ALL}, w]
  password: p
  chpasswd: {expire: false}
  ssh_authorized_keys: [KEY2, KEY3]
  ssh_pwauth: false
  disable_root: true
  ssh_genkeytypes: [ecdsa, ed25519]
  mounts: [["host:/a", /srv/a, nfs], ["host:/b", /srv/b, nfs]]
  ntp: {ntp_client: chrony, servers: [a.example, b.example], allow: [10.0.0.0/8]}
  apt: {proxy: "http://a.example", sources: {s: {source: deb http://a.example $RELEASE main, filename: f}}}
  yum_repos: {r: {baseurl: "http://a.example"}}
  packages: [a, [b, "1"], c]
  package_upgrade: true
  manage_resolv_conf: true
  resolv_conf: {nameservers: [192.0.2.1, 192.0.2.2], domain: example.org}
  rsyslog: {configs: [one, two], config_filename: a.conf}
  final_message: done
  power_state: {mode: reboot, delay: 5}
overridden:
  hostname: b
  manage_etc_hosts: false
  locale: POSIX
  user: {name: x, sudo: ALL=(ALL) NOPASSWD:ALL, shell: /bin/false}
  password: q
  chpasswd: {expire: true}
  ssh_pwauth: true
  disable_root: false
  apt: {proxy: "http://b.example", sources: {s: {filename: g}}}
  yum_repos: {r: {baseurl: "http://b.example"}}
  package_upgrade: false
  power_state: {mode: halt, delay: 1}
`

// scatter deals a node out to n parts, at random. A list's items keep their order.
// A part that gets nothing is nil.
func scatter(random *rand.Rand, node, overridden *yaml.Node, n int) []*yaml.Node {
	parts := make([]*yaml.Node, n)
	add := func(i int, content ...*yaml.Node) {
		parts[i] = cmp.Or(parts[i], &yaml.Node{Kind: node.Kind})
		parts[i].Content = append(parts[i].Content, content...)
	}
	switch node.Kind {
	case yaml.MappingNode:
		for kv := range slices.Chunk(node.Content, 2) {
			for i, piece := range scatter(random, kv[1], childOf(overridden, kv[0].Value), n) {
				if piece != nil {
					add(i, kv[0], piece)
				}
			}
		}
	case yaml.SequenceNode:
		i := 0
		for _, item := range node.Content {
			i += random.IntN(n - i)
			add(i, item)
		}
	default:
		i := random.IntN(n)
		parts[random.IntN(i+1)] = overridden
		parts[i] = node
	}
	return parts
}

func childOf(mapping *yaml.Node, key string) *yaml.Node {
	for i := 0; mapping != nil && i < len(mapping.Content); i += 2 {
		if mapping.Content[i].Value == key {
			return mapping.Content[i+1]
		}
	}
	return nil
}

// outcome describes a plan without the places of things. The steps that each part has for itself are joined.
func outcome(m *machine, parts []*yaml.Node) string {
	var docs []string
	for _, part := range parts {
		text, err := yaml.Marshal(part)
		must(m.t, err)
		docs = append(docs, string(text))
	}
	plan, err := m.plan(docs...)
	must(m.t, err)
	var lines []string
	for _, f := range plan.Files {
		lines = append(lines, fmt.Sprintln(f.Path, f.Mode, f.Owner, f.Size, f.Phase, f.Step, f.Diff))
	}
	for _, w := range plan.Warnings {
		_, message, _ := strings.Cut(w.Message, ": ")
		lines = append(lines, message+"\n")
	}
	slices.Sort(lines)
	var packages []string
	last := ""
	for _, s := range plan.Steps {
		if s.ID != last {
			lines = append(lines, "\n"+s.ID+": ")
		}
		switch {
		case s.Script != "":
			lines = append(lines, strings.TrimPrefix(s.Script, "#!/bin/sh\n"))
		case s.ID == "packages":
			names := strings.TrimSuffix(strings.TrimPrefix(s.Summary, "install "), " with apt-get")
			packages = append(packages, strings.Split(names, ", ")...)
		case s.ID != last:
			lines = append(lines, s.Summary)
		}
		last = s.ID
	}
	slices.Sort(packages)
	return fmt.Sprint(strings.Join(lines, ""), packages, plan.Logins, m.effects.Claims)
}

func TestADocumentInPartsPlansAsTheWhole(t *testing.T) {
	text := splittable
	for n := range byte(4) {
		key, _ := testKey(t, n)
		text = strings.ReplaceAll(text, fmt.Sprint("KEY", n), key)
	}
	var file yaml.Node
	must(t, yaml.Unmarshal([]byte(text), &file))
	whole, overridden := childOf(file.Content[0], "whole"), childOf(file.Content[0], "overridden")
	m := newMachine(t, withSSHD())
	m.Diff = true
	for _, tool := range []string{"mount", "shutdown"} {
		m.write("usr/bin/"+tool, "#!/bin/sh\n")
	}
	m.use(module.Services{}, true)
	want := outcome(m, []*yaml.Node{whole})
	wantText(t, want, "[a b=1 c chrony]", "\nruncmd: d\n'e' 'f'\ng\n", "\npower_state: reboot +5")
	for seed := range uint64(40) {
		random := rand.New(rand.NewPCG(seed, 0))
		got := outcome(m, scatter(random, whole, overridden, 2+random.IntN(4)))
		if got != want {
			t.Fatalf("with the seed %d, the parts come to\n%s\nand the whole to\n%s", seed, got, want)
		}
	}
}
