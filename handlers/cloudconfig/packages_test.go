//go:build linux

package cloudconfig

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// aptRepo builds a repository in /repo. Its package notes what policy-rc.d
// says of its daemon, and makes a user.
func (m *machine) aptRepo(versions ...string) {
	m.write("pkg/DEBIAN/postinst", "#!/bin/sh\n/usr/sbin/policy-rc.d hello start\necho $? >/policy\nid hello || useradd -r hello\n")
	m.write("pkg/DEBIAN/conffiles", "/etc/hello.conf\n")
	m.write("pkg/etc/hello.conf", "packaged\n")
	m.sh(`umask 022; chmod -R a+rX /pkg; mkdir -p /repo; cd /repo; for v in ` + strings.Join(versions, " ") + `; do
		printf 'Package: hello\nVersion: %s\nArchitecture: all\nMaintainer: root\nDescription: test\n' $v >/pkg/DEBIAN/control
		dpkg-deb -Znone -b /pkg $v.deb
		{ cat /pkg/DEBIAN/control; printf 'Filename: ./%s\nSize: %s\nSHA256: %.64s\n\n' $v.deb $(stat -c %s $v.deb) "$(sha256sum $v.deb)"; } >>Packages
	done`)
}

const localAptSource = "apt: {sources: {local: {source: 'deb [trusted=yes] file:/repo ./'}}}\n"

func TestApt(t *testing.T) {
	m := newDebian(t)
	m.aptRepo("1.10", "2.0")
	const theirs = "#!/bin/sh\nexit 0\n"
	m.write("usr/sbin/policy-rc.d", theirs)
	m.applyTwice(localAptSource + `
packages: [[hello, 1.10]]
write_files:
- {path: /etc/hello.conf, content: "ours\n"}
- {path: /etc/late, content: "late\n", defer: yes}
runcmd: ["dpkg-query -W hello | cat - /etc/late >/seen"]`)
	m.want("seen", "hello\t1.10\nlate\n")
	m.want("etc/hello.conf", "ours\n")
	m.want("policy", "101\n")
	m.want("usr/sbin/policy-rc.d", theirs)

	m.sh("rm /usr/sbin/policy-rc.d")
	m.apply("package_upgrade: yes")
	m.wantSh("dpkg-query -W hello; ! ls /usr/sbin | grep policy-rc", "hello\t2.0")
	wantError(t, m.tryApply("packages: [nosuch]"), "apt-get ended with status 100")
}

func TestDeferredFileOwnedByAPackagesUser(t *testing.T) {
	m := newDebian(t)
	m.aptRepo("1")
	m.apply(localAptSource + "packages: [hello]\nwrite_files: [{path: /etc/hello.conf, owner: hello, content: b, append: yes, defer: yes}]")
	m.wantSh("stat -c %U /etc/hello.conf; cat /etc/hello.conf", "hello\npackaged\nb")
}

// releaseAfterWaiting calls release once the agent's output shows that it waits.
type releaseAfterWaiting struct {
	sign    string
	seen    string
	release func()
}

func (w *releaseAfterWaiting) Write(p []byte) (int, error) {
	if w.seen += strings.ToLower(string(p)); strings.Contains(w.seen, w.sign) && w.release != nil {
		w.release()
		w.release = nil
	}
	return len(p), nil
}

func (m *machine) applyOnceReleased(sign string, release func(), doc string) {
	m.t.Helper()
	w := &releaseAfterWaiting{sign: sign, release: release}
	m.Output, m.Policy.Handlers.Timeout = w, time.Minute
	if err := m.tryApply(doc); err != nil || w.release != nil {
		m.t.Fatalf("error %v, or no wait, in\n%s", err, w.seen)
	}
	m.Output = &m.log
}

// lock holds a file as a package manager would.
func (m *machine) lock(name string) (release func()) {
	f, err := os.OpenFile(m.path(name), os.O_RDWR|os.O_CREATE, 0o640)
	must(m.t, err)
	release = func() { _ = f.Close() }
	m.t.Cleanup(release)
	must(m.t, unix.FcntlFlock(f.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK}))
	return release
}

func TestAptWaitsForItsLocks(t *testing.T) {
	for _, name := range []string{"var/lib/dpkg/lock-frontend", "var/lib/apt/lists/lock", "var/cache/apt/archives/lock"} {
		t.Run(name, func(t *testing.T) {
			m := newDebian(t)
			m.aptRepo("1")
			m.applyOnceReleased("waiting for", m.lock(name), localAptSource+"packages: hello")
			m.wantSh("dpkg-query -W hello", "hello\t1")
		})
	}
}

func (m *machine) pretendToBe(id string) {
	m.sh("rm /etc/os-release; echo ID=" + id + " >/etc/os-release")
}

func TestRPMManagers(t *testing.T) {
	for id, program := range map[string]string{"fedora": "dnf", "opensuse": "zypper"} {
		t.Run(program, func(t *testing.T) {
			m := newDebian(t)
			m.pretendToBe(id)
			m.write("hello.spec", "Name: hello\nVersion: %{v}\nRelease: 1\nSummary: test\nLicense: MIT\nBuildArch: noarch\n%description\n%files\n")
			m.sh(`for v in 1.10 2.0; do rpmbuild -bb -D "v $v" -D '_rpmdir /repo' hello.spec; done; createrepo_c /repo`)
			// Debian's rpm keeps its database in the home, and zypper looks in the usual place.
			m.write("etc/rpm/macros", "%_dbpath /var/lib/rpm\n")
			m.write("etc/dnf/vars/releasever", "1\n")
			const repo = "yum_repos: {local: {baseurl: 'file:///repo', gpgcheck: no}}\n"
			m.apply(repo + "packages: [[hello, 1.10]]")
			m.wantSh("rpm -q hello", "hello-1.10-1.noarch")
			m.applyOnceReleased("waiting for", m.lock("var/lib/rpm/.rpm.lock"), repo+"package_upgrade: yes")
			m.wantSh("rpm -q hello", "hello-2.0-1.noarch")
			wantText(t, m.effects.Actions[0].Summary, program)
		})
	}
}

func TestPacman(t *testing.T) {
	m := newDebian(t)
	m.pretendToBe("arch")
	m.write("etc/pacman.conf", "[options]\nSigLevel = Never\n[near]\nServer = file:///repo\n")
	m.sh(`mkdir -p /var/lib/pacman /repo/hello-1.10-1; cd /repo
		printf 'pkgname = hello\npkgver = 1.10-1\narch = any\n' >.PKGINFO; tar czf hello.pkg.tar.gz .PKGINFO
		printf '%%%s%%\n%s\n\n' FILENAME hello.pkg.tar.gz NAME hello VERSION 1.10-1 ARCH any CSIZE $(stat -c %s hello.pkg.tar.gz) >hello-1.10-1/desc
		tar czf near.db hello-1.10-1; touch /var/lib/pacman/db.lck`)
	m.applyOnceReleased("waiting for", func() { os.Remove(m.path("var/lib/pacman/db.lck")) }, "{package_upgrade: yes, packages: [[hello, 1.10]]}")
	m.wantSh("pacman -Q hello", "hello 1.10-1")
}

func TestManagersWithStandIns(t *testing.T) {
	for _, c := range []struct{ id, program, then, want string }{
		{"alpine", "apk", "", "apk --wait 86400 update\napk --wait 86400 upgrade\napk --wait 86400 add a b=1.10\n"},
		{"centos", "yum", "", "yum -y --setopt=*.skip_if_unavailable=0 makecache\nyum -y update\nyum -y --setopt=skip_missing_names_on_install=0 install a b-1.10\n"},
		{"sles", "zypper", "[ $2 != update ] || [ -e /again ] || { : >/again; exit 103; }; [ $2 != install ] || exit 102",
			"zypper --non-interactive refresh\n" + strings.Repeat("zypper --non-interactive update --auto-agree-with-licenses\n", 2) +
				"zypper --non-interactive install --auto-agree-with-licenses --oldpackage a b=1.10\n"},
	} {
		m := newDebian(t)
		m.pretendToBe(c.id)
		m.sh("rm /usr/bin/dnf")
		m.record(c.then, c.program)
		m.apply("{package_update: yes, package_upgrade: yes, packages: [a, [b, 1.10]]}")
		m.want("calls", c.want)
	}
}

func TestNTPInstallsAClient(t *testing.T) {
	m := newDebian(t)
	m.record(`case $* in *install*) mkdir /etc/chrony; echo pool distro >/etc/chrony/chrony.conf; esac`, "apt-get", "systemctl")
	m.apply("ntp: {servers: [a]}")
	wantText(t, m.read("calls"), "install chrony\nsystemctl enable chrony.service\n")
	wantText(t, m.read("etc/chrony/chrony.conf"), "#pool distro\n", "\nserver a iburst\n")
}

func TestSystemKeysInDebian(t *testing.T) {
	m := newDebian(t)
	m.sh("openssl req -x509 -newkey ed25519 -nodes -subj /CN=test -keyout /ca.key -out /ca.crt")
	m.applyTwice(fmt.Sprintf(`
timezone: Asia/Tokyo
locale: de_DE
swap: {filename: /var/swap/file, size: 2M}
ca-certs: {remove-defaults: yes, trusted: [%q]}`, m.read("ca.crt")))
	m.wantSh("date +%Z; cat /etc/timezone; . /etc/default/locale; export LANG; date -d 2020-01-06 +%A", "JST\nAsia/Tokyo\nMontag")
	m.wantSh("stat -c '%a %s' /var/swap/*; blkid -p -o value -s TYPE /var/swap/file; tail -1 /etc/fstab", "600 2097152\nswap\n/var/swap/file\tnone\tswap\tsw\t0\t0")
	m.want("etc/ssl/certs/ca-certificates.crt", m.read("ca.crt"))
	m.sh("openssl verify /ca.crt")
	wantError(t, m.tryPlan("locale: xx_YY.UTF-8"), "SUPPORTED")
}
