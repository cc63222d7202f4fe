//go:build linux

package cloudconfig

import (
	"bytes"
	"compress/gzip"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/textaragent/textar-agent/dispatch"
)

func gzip64(t *testing.T, text string) string {
	var b bytes.Buffer
	w := gzip.NewWriter(&b)
	_, err := w.Write([]byte(text))
	must(t, err)
	must(t, w.Close())
	return base64.StdEncoding.EncodeToString(b.Bytes())
}

func TestWriteFilesEncodings(t *testing.T) {
	gz := gzip64(t, "hi\n")
	for encoding, content := range map[string]string{
		"text/plain": `"hi\n"`, "b64": "aGkK", "BASE64": `"aG\n kK"`, "": "!!binary aGkK",
		"gz": "!!binary " + gz, "gzip": "!!binary " + gz, "gz+b64": gz, "gzip+b64": gz, "gz+base64": gz, "gzip+base64": gz,
	} {
		m := newMachine(t, nil)
		m.apply(fmt.Sprintf("write_files: [{path: /etc/a, encoding: %q, content: %s}]", encoding, content))
		m.want("etc/a", "hi\n")
		m.wantMode("etc/a", 0o644)
	}
}

func TestWriteFilesPermissions(t *testing.T) {
	for text, mode := range map[string]fs.FileMode{"0640": 0o640, "'0640'": 0o640, "'755'": 0o755, "0o600": 0o600, "'1644'": fs.ModeSticky | 0o644} {
		m := newMachine(t, nil)
		m.apply("write_files: [{path: etc//a, permissions: " + text + "}]")
		m.wantMode("etc/a", mode)
	}
}

func TestFilesPassThePolicy(t *testing.T) {
	m := newMachine(t, nil)
	wantError(t, m.tryApply("write_files: [{path: /etc/a}, {path: /b, permissions: 04755, defer: yes}]"), "files.setuid")
	m.Policy.Limits.BundleSize = 1 << 20
	item := "{path: /etc/a, encoding: gz+b64, content: " + gzip64(t, strings.Repeat("a", 600<<10)) + "},"
	must(t, m.tryPlan("write_files: ["+item+"]"))
	wantError(t, m.tryApply("write_files: ["+item+item+"]"), "limits.bundle_size")
	if m.exists("etc/a") {
		t.Error("a refused bundle wrote a file")
	}
}

func TestAppend(t *testing.T) {
	m := newMachine(t, map[string]string{"etc/a": "#one\nlast"})
	must(t, os.Chmod(m.path("etc/a"), 0o600))
	m.applyTwice(`write_files:
- {path: /etc/a, append: yes, content: "one\n"}
- {path: /etc/a, append: yes, content: two}
- {path: /etc/b, content: "first\n"}`, `write_files:
- {path: /etc/a, append: yes, content: "three\n", defer: yes}
- {path: /etc/b, append: yes, content: "second\n"}`)
	m.want("etc/a", "#one\nlast\none\ntwo\nthree\n")
	m.wantMode("etc/a", 0o600)
	m.want("etc/b", "first\nsecond\n")
}

func TestCommandsAndTheirOrder(t *testing.T) {
	m := newMachine(t, nil)
	doc := `
runcmd:
- cd etc
- cat early late >>../order
-
- [sh, -c, 'printf "%s|" "$@" >args', sh, "it's", $HOME, "a;b", yes, 0640, 1.10, ~, ""]
write_files:
- {path: /etc/late, content: "late\n", defer: true}
- {path: /etc/early, content: "early\n"}
bootcmd:
- test -e etc/early || echo boot >>order
final_message: done after $UPTIME s, for $5`
	m.apply(doc)
	m.apply(doc)
	m.want("order", "boot\nearly\nlate\n")
	m.want("etc/args", "it's|$HOME|a;b|yes|0640|1.10|~||")
	wantText(t, m.log.String(), "done after unknown s, for $5")
	wantError(t, m.tryApply("runcmd: [false]"), "runcmd")
}

func TestHostname(t *testing.T) {
	for _, c := range []struct{ os, doc, name, hosts string }{
		{"debian", "hostname: 123", "123", "123"},
		{"debian", "hostname: a.example.com", "a", "a.example.com a"},
		{"debian", "hostname: a\nfqdn: b.example.com", "a", "b.example.com a"},
		{"debian", "fqdn: b.example.com.\nprefer_fqdn_over_hostname: yes", "b.example.com", "b.example.com b"},
		{"fedora", "fqdn: b.example.com", "b.example.com", "b.example.com b"},
		{"debian", "hostname: a\npreserve_hostname: on", "old", "a"},
		{"debian", "", "old", "old"},
	} {
		m := newMachine(t, map[string]string{
			"etc/os-release": "ID=" + c.os, "etc/hostname": "old\n", "etc/hosts": "127.0.0.1 localhost\n127.0.1.1\tgone\n10.0.0.1 db",
		})
		m.applyTwice(c.doc + "\nmanage_etc_hosts: true")
		m.want("etc/hostname", c.name+"\n")
		m.want("etc/hosts", "127.0.0.1 localhost\n127.0.1.1 "+c.hosts+"\n10.0.0.1 db\n")
	}
}

func TestFilesOnlyDocumentInAnEmptyRoot(t *testing.T) {
	key, _ := testKey(t, 1)
	for _, scripts := range []dispatch.Scripts{dispatch.ScriptsChroot, dispatch.ScriptsHost, dispatch.ScriptsSkip} {
		m := newMachine(t, nil)
		m.Scripts = scripts
		m.applyTwice(fmt.Sprintf(`
fqdn: a.example.com
manage_etc_hosts: yes
timezone: Europe/Paris
locale: en_US.UTF-8
ntp: {servers: [a.example.com]}
ca_certs: {trusted: [%q]}
ssh_pwauth: no
users: [{name: root, ssh_authorized_keys: [%s]}]
mount_default_fields: [None, None, auto, ro, "0", "2"]
mounts: [[sdb, /data], [sdc]]
write_files: [{path: /etc/a, content: a, owner: "root:root", defer: yes}]`, testCertificate(t), key))
		m.want("etc/hostname", "a\n")
		m.want("etc/timezone", "Europe/Paris\n")
		m.want("etc/locale.conf", "LANG=en_US.UTF-8\n")
		m.want("etc/systemd/timesyncd.conf.d/50-textar-agent.conf", "[Time]\nNTP=\nNTP=a.example.com\n")
		m.want("root/.ssh/authorized_keys", key+"\n")
		m.want("etc/fstab", "/dev/sdb\t/data\tauto\tro\t0\t2\n")
		m.want("etc/a", "a")
		for _, lack := range []string{"no /usr/share/zoneinfo", "neither systemd-timesyncd", "no update-ca-certificates"} {
			m.wantWarning(lack)
		}
		wantError(t, m.tryPlan("users: [a]"), "useradd")
		wantError(t, m.tryPlan("users: [{name: root, shell: /bin/sh}]"), "usermod")
		wantError(t, m.tryPlan("packages: [a]"), "the root has none of apt-get")
	}
}

func TestPlanShowsEffectsAndNoSecrets(t *testing.T) {
	defer syscall.Umask(syscall.Umask(0o022)) // a private directory would hide every diff
	_, private := testKey(t, 1)
	m := newMachine(t, equipped())
	m.Diff = true
	plan, err := m.plan(fmt.Sprintf(`
groups: [{ops: [root]}]
users:
- {name: a, uid: 1500, groups: "adm, ops", plain_text_passwd: SECRET}
- {name: b, hashed_passwd: %s, lock_passwd: no}
chpasswd: {list: "root:SECRET"}
packages: [git, [vim, 9.0], "https://u:SECRET@a.example.com/a.rpm"]
ssh_keys: {ed25519_private: %q}
write_files: [{path: /etc/key, content: %[2]q}, {path: /etc/private, content: SECRET, permissions: 0600}, {path: /etc/motd, content: hello}]
apt: {proxy: "http://u:SECRET@a.example.com", sources: {a: {source: "deb http://u:SECRET@a.example.com ./"}}}
yum_repos: {a: {baseurl: "http://a.example.com", password: SECRET}}
mounts: [[//a/b, /b, cifs, password=SECRET]]
runcmd: [echo shown]`, testHash, private))
	must(t, err)
	text, err := json.Marshal(plan)
	must(t, err)
	wantText(t, string(text), "+hello", "echo shown", "root to ops", "install git, vim=9.0, a package from a URL with apt-get",
		"create the user a (uid 1500; groups adm, ops; password set; password locked)", "create the user b (password set)")
	for _, secret := range []string{"SECRET", strings.Split(private, "\n")[2]} {
		if bytes.Contains(text, []byte(secret)) {
			t.Errorf("%s is in the plan:\n%s", secret, text)
		}
	}
}

func TestLaterEntryWins(t *testing.T) {
	m := newMachine(t, map[string]string{"usr/share/zoneinfo/UTC": "TZif", "usr/share/zoneinfo/Etc/GMT+1": "TZif"})
	m.applyTwice(
		"{hostname: a, timezone: UTC, locale: C, manage_etc_hosts: yes, write_files: [{path: /etc/a, content: a}]}",
		"{hostname: b, timezone: Etc/GMT+1, locale: C.UTF-8, manage_etc_hosts: yes, write_files: [{path: /etc/a, content: b}]}")
	m.want("etc/hostname", "b\n")
	m.want("etc/a", "b")
	m.want("etc/locale.conf", "LANG=C.UTF-8\n")
	m.want("etc/hosts", "127.0.0.1 localhost\n::1 localhost ip6-localhost ip6-loopback\n127.0.1.1 b\n")
	if target, _ := os.Readlink(m.path("etc/localtime")); target != "/usr/share/zoneinfo/Etc/GMT+1" {
		t.Errorf("localtime leads to %q", target)
	}
}

func TestAnotherRootLeavesTheHostAlone(t *testing.T) {
	m := newMachine(t, equipped())
	must(t, m.tryPlan(everyKey+"package_reboot_if_required: yes"))
	for _, a := range m.effects.Actions {
		if slices.Contains(strings.Fields("hostname mounts sshd power_state package_reboot_if_required"), a.ID) {
			t.Errorf("%s is planned", a.ID)
		}
	}
	for _, what := range []string{"host name", "mounting and swapping", "the reboot", "power_state: reboot"} {
		m.wantWarning(what + " is left out")
	}
}

func TestMounts(t *testing.T) {
	m := newMachine(t, map[string]string{"etc/fstab": "# /data\nUUID=1 / ext4 defaults 0 1\n/dev/old /data/ xfs defaults 0 0"})
	m.applyTwice(`
write_files: [{path: /data/x}]
mounts:
- [sdb1, /data]
- [LABEL=my disk, /srv/a b, ext4, "ro,noatime", 0, 0]
- [sdc, /gone]
- [sdc]
- [ephemeral0, null]
- [nvme0n1p2, none, swap, sw]`)
	m.want("etc/fstab", "# /data\nUUID=1 / ext4 defaults 0 1\n/dev/sdb1\t/data\tauto\tdefaults,nofail\t0\t2\n"+
		"LABEL=my\\040disk\t/srv/a\\040b\text4\tro,noatime\t0\t0\n/dev/nvme0n1p2\tnone\tswap\tsw\t0\t0\n")
	if !m.exists("srv/a b") || m.exists("gone") {
		t.Error("wrong mount points")
	}
	m.wantWarning("mounts[0]: unless it is mounted already")
}

const armoredKey = "-----BEGIN PGP PUBLIC KEY BLOCK-----\n\nAAAA\n-----END PGP PUBLIC KEY BLOCK-----\n"

func TestRepositories(t *testing.T) {
	m := newMachine(t, map[string]string{
		"etc/os-release":                        "ID=debian\nVERSION_CODENAME=bookworm\n",
		"etc/apt/sources.list":                  "#deb http://old bookworm main\ndeb [arch=amd64] http://mirror bookworm main\n",
		"etc/apt/sources.list.d/debian.sources": "Types: deb\nURIs: http://security\nSuites: bookworm-security\n",
	})
	m.applyTwice(fmt.Sprintf(`
apt:
  proxy: http://proxy:3128
  sources:
    one.list: {source: "deb [signed-by=$KEY_FILE] $MIRROR ${RELEASE}-backports main", key: %q}
    two: {source: "deb $SECURITY $(ARCH)/", filename: one}
    three: {key: %[1]q, source: "Types: deb\nURIs: $PRIMARY\nSuites: ./\n"}
yum_repos:
  my repo: {baseurl: "http://r/$basearch", enabled: no, gpg-check: yes, priority: 10, gpgkey: [a, b], password: x}`, armoredKey))
	wantText(t, m.read("etc/apt/sources.list.d/one.list"),
		"\ndeb [signed-by=/etc/apt/keyrings/one.asc] http://mirror bookworm-backports main\n", "\ndeb http://security $(ARCH)/\n")
	wantText(t, m.read("etc/apt/sources.list.d/three.sources"), "\n\nTypes: deb\nURIs: http://mirror\nSuites: ./\n")
	m.want("etc/apt/keyrings/one.asc", armoredKey)
	m.want("etc/apt/trusted.gpg.d/three.asc", armoredKey)
	m.want("etc/apt/apt.conf.d/90textar-proxy", "Acquire::http::Proxy \"http://proxy:3128\";\n")
	m.want("etc/yum.repos.d/my-repo.repo", "[my-repo]\nbaseurl=http://r/$basearch\nenabled=0\ngpg_check=1\npriority=10\ngpgkey=a b\npassword=x\n")
	m.wantMode("etc/yum.repos.d/my-repo.repo", 0o600)
	m.wantWarning("does not use apt")
}

func TestNTPFiles(t *testing.T) {
	const doc = "ntp: {servers: [10.0.0.1], pools: [p.example.com]}"
	block := func(lines string) string {
		return "# Begin of textar-agent's time sources\n" + lines + "# End of textar-agent's time sources\n"
	}
	for _, c := range []struct{ program, file, old, want string }{
		{"usr/sbin/chronyd", "etc/chrony/chrony.conf", "pool distro iburst\nrtcsync", "#pool distro iburst\nrtcsync\n" + block("server 10.0.0.1 iburst\npool p.example.com iburst\n")},
		{"usr/sbin/ntpctl", "etc/ntpd.conf", "servers distro\n", "#servers distro\n" + block("server 10.0.0.1\nservers p.example.com\n")},
		{"usr/lib/systemd/systemd-timesyncd", "etc/systemd/timesyncd.conf.d/50-textar-agent.conf", "", "[Time]\nNTP=\nNTP=10.0.0.1 p.example.com\n"},
	} {
		m := newMachine(t, map[string]string{c.program: "#!/bin/sh\n", c.file: c.old})
		m.apply("ntp: {servers: [earlier]}")
		m.applyTwice(doc)
		m.want(c.file, c.want)
	}
}

func TestSSHDSettingTakesEffect(t *testing.T) {
	const include, ours = "Include /etc/ssh/sshd_config.d/*.conf\n", sshdMark + "\nPasswordAuthentication no\n"
	for _, c := range []struct{ main, dropIn, where string }{
		{include + "PasswordAuthentication yes\n", "50-a.conf", sshdDropIn},
		{"include sshd_config.d/*\r\n", "50-a.conf", sshdDropIn},
		{include, "00-a.conf", sshdMain},
		{"passwordauthentication=yes\n" + include, "50-a.conf", sshdMain},
		{"Match User a\n" + include, "50-a.conf", sshdMain},
		{"#" + include + "Match User a\n  PasswordAuthentication yes", "50-a.conf", sshdMain},
		{"Include sshd_config\n", "50-a.conf", sshdMain},
	} {
		m := newMachine(t, map[string]string{sshdMain: c.main, "etc/ssh/sshd_config.d/" + c.dropIn: "PasswordAuthentication yes\n"})
		m.applyTwice("{ssh_pwauth: yes, disable_root: yes}", "{ssh_pwauth: no, disable_root: no}")
		if c.where == sshdMain {
			m.want(sshdMain, ours+c.main)
		} else {
			m.want(sshdMain, c.main)
			m.want(sshdDropIn, ours)
		}
	}
}

func TestSuppliedHostKey(t *testing.T) {
	public, private := testKey(t, 1)
	other, _ := testKey(t, 2)
	m := newMachine(t, map[string]string{"etc/ssh/ssh_host_rsa_key": "old", "etc/ssh/ssh_host_ed25519_key.pub": other})
	wantError(t, m.tryPlan(fmt.Sprintf("ssh_keys: {ed25519_private: %q, ed25519_public: %s}", private, other)), "not the public half")
	wantError(t, m.tryPlan(fmt.Sprintf("ssh_keys: {rsa_private: %q}", private)), "not a whole rsa")
	m.applyTwice(fmt.Sprintf("{ssh_deletekeys: yes, ssh_keys: {ed25519_private: %q}}", private))
	m.want("etc/ssh/ssh_host_ed25519_key", private)
	m.wantMode("etc/ssh/ssh_host_ed25519_key", 0o600)
	m.want("etc/ssh/ssh_host_ed25519_key.pub", public+"\n")
	if m.exists("etc/ssh/ssh_host_rsa_key") || !m.effects.Files[0].Secret {
		t.Error("the old key is there, or the new one is not secret")
	}
}

func TestWhereAuthorizedKeysGo(t *testing.T) {
	key, _ := testKey(t, 1)
	for _, c := range []struct{ file, content, user, want string }{
		{"etc/default/useradd", "# HOME=/a\nHOME=/users\n", "name: u", "users/u/.ssh/authorized_keys"},
		{"etc/default/useradd", "HOME=/users\n", "name: u, homedir: /srv/u/", "srv/u/.ssh/authorized_keys"},
		{"etc/passwd", "u:x:5:5::/var/u:/bin/sh\n", "name: u, homedir: /srv/u", "var/u/.ssh/authorized_keys"},
		{sshdMain, "AuthorizedKeysFile /etc/shared /etc/keys/%u\n", "name: u", "etc/keys/u"},
		{sshdMain, "AuthorizedKeysFile /etc/shared\n", "name: u", "home/u/.ssh/authorized_keys"},
	} {
		m := newMachine(t, equipped())
		m.write(c.file, c.content)
		must(t, m.tryPlan("users: [{"+c.user+", ssh-authorized-keys: ["+key+"]}]"))
		if got := m.effects.Files[len(m.effects.Files)-1]; got.Path != c.want {
			t.Errorf("with %q the keys go to %s, want %s", c.content, got.Path, c.want)
		}
	}
}
