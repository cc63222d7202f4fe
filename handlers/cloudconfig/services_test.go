//go:build linux

package cloudconfig

import (
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
)

// newLiveDebian returns a Debian root that the handler takes for a running system
// with systemd, which is a stand-in.
func newLiveDebian(t *testing.T) *machine {
	m := newDebian(t)
	m.use(module.Services{}, true)
	m.record("", "systemctl")
	m.sh("mkdir -p /run/systemd/system")
	return m
}

func TestWriteFilesFromASource(t *testing.T) {
	m := newDebian(t)
	m.use(module.Services{}, false)
	var requests atomic.Int32
	address := serve(t, func(w http.ResponseWriter, r *http.Request) {
		switch {
		case requests.Add(1) == 1:
			w.WriteHeader(http.StatusBadGateway)
		case r.URL.Path == "/gone":
			w.WriteHeader(http.StatusNotFound)
		default:
			fmt.Fprintf(w, "%s %s\n", r.URL.Path, r.Header.Get("Authorization"))
		}
	})
	m.sh("echo old >/etc/log; chown daemon /etc/log; chmod 640 /etc/log")
	m.applyTwice(strings.ReplaceAll(`write_files:
- {path: /etc/new/a, source: {uri: "URL/a?SECRET", headers: {Authorization: token}}, owner: "daemon:adm", permissions: "0600"}
- {path: /etc/b, source: {uri: URL/gone}, content: fallback}
- {path: /etc/log, source: {uri: URL/more}, append: true}
- {path: /etc/copy, source: {uri: "file:///etc/new/a"}, defer: true}`, "URL", address))
	m.wantSh("cd /etc; cat new/a log copy b; echo; stat -c '%a %U:%G' new new/a log b",
		"/a token\nold\n/more \n/a token\nfallback\n755 root:root\n600 daemon:adm\n640 daemon:root\n644 root:root")
	m.wantWarning("is plain HTTP")
	if got, want := m.effects.Actions[0].Summary, "fetch /etc/new/a from "+strings.TrimPrefix(address, "http://"); got != want {
		t.Errorf("the plan says %q, want %q", got, want)
	}

	wantError(t, m.tryApply("write_files: [{path: /etc/c, source: {uri: '"+address+"/gone'}}]"), "404")
	m.Policy.Files.Deny = []string{"etc/c"}
	wantError(t, m.tryPlan("write_files: [{path: /etc/c, source: {uri: '"+address+"/a'}}]"), "files.deny")
}

func TestPhoneHome(t *testing.T) {
	m := newMachine(t, map[string]string{"etc/ssh/ssh_host_rsa_key.pub": "ssh-rsa AAAA\n"})
	var requests atomic.Int32
	posted := make(chan string, 10)
	address := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if requests.Add(1) == 1 || r.URL.Path == "/down" {
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		_ = r.ParseForm()
		posted <- r.Method + " " + r.URL.Path + " " + r.PostForm.Encode()
		w.WriteHeader(http.StatusCreated)
	})
	doc := "fqdn: a.example\npreserve_hostname: true\nphone_home: {url: '" + address + "/$INSTANCE_ID/', post: [pub_key_rsa, pub_key_ecdsa, fqdn, instance_id]}"
	m.apply(doc)
	m.wantWarning("phoning home is left out")

	m.use(module.Services{}, true)
	m.Boot = &dispatch.Boot{InstanceID: "i-1"}
	m.loseState()
	m.apply(doc)
	m.apply(doc)
	if want := "POST /i-1/ fqdn=a.example&instance_id=i-1&pub_key_ecdsa=N%2FA&pub_key_rsa=ssh-rsa+AAAA%0A"; len(posted) != 1 || <-posted != want {
		t.Errorf("want one post, of %s", want)
	}
	wantError(t, m.tryApply("phone_home: {url: '"+address+"/down', tries: 1}"), "503")
}

func TestDisableEC2Metadata(t *testing.T) {
	m := newLiveDebian(t)
	m.record("", "ip") // no real route is touched
	m.apply("disable_ec2_metadata: true")
	m.write("proc/net/if_inet6", "lo\n")
	m.apply("disable_ec2_metadata: true")
	m.apply("disable_ec2_metadata: false")
	m.want("calls", strings.Repeat("ip route replace prohibit 169.254.169.254\n", 2)+"ip -6 route replace prohibit fd00:ec2::254 metric 1\n")
}

func TestSnap(t *testing.T) {
	m := newLiveDebian(t)
	m.write("snap.sh", "#!/bin/sh\necho snap \"$@\" >>/calls\n[ $1 != ack ] || cat >>/calls\n[ \"$2\" != broken ]\n")
	m.record("case $* in *install*snapd) cp /snap.sh /usr/bin/snap; esac; : >/calls", "apt-get")
	m.apply(`packages: [{snap: [a, [b, --classic]]}]
snap:
  assertions: [one, two]
  commands: {10: [~, echo, not snap], 9: [snap, set, "c d"], 00: [install, c], 01: snap alias c e}`)
	m.want("calls", "systemctl start snapd.socket\nsnap wait system seed.loaded\nsnap ack /dev/stdin\none\n\ntwo\n"+
		"snap install c\nsnap alias c e\nsnap set c d\nsnap install a\nsnap install b --classic\n")
	wantText(t, m.log.String(), "not snap\n")
	wantError(t, m.tryApply("snap: {commands: [snap install broken, snap install after]}"), "command 1:")
	wantText(t, m.read("calls"), "snap install after\n")
}

func TestKeyboard(t *testing.T) {
	const doc = "keyboard: {layout: de, variant: nodeadkeys, options: 'compose:rwin'}"
	m := newLiveDebian(t)
	m.write("etc/default/keyboard", "XKBLAYOUT=\"us\"\nBACKSPACE=\"guess\"\n")
	m.applyTwice(doc)
	m.wantWarning("add console-setup to packages")
	m.wantSh(". /etc/default/keyboard; echo $XKBLAYOUT $XKBMODEL $XKBVARIANT $XKBOPTIONS $BACKSPACE", "de pc105 nodeadkeys compose:rwin guess")
	m.record("", "setupcon", "localectl")
	m.apply(doc)
	m.loseState()
	m.pretendToBe("fedora")
	m.apply(doc)
	m.want("calls", "setupcon --force --keyboard-only --save\nlocalectl set-x11-keymap de pc105 nodeadkeys compose:rwin\n")
	m.write("usr/share/X11/xkb/symbols/us", "")
	wantError(t, m.tryPlan("keyboard: {layout: 'us,uk'}"), "give a name such as us, gb or de")
}

func TestResolvConf(t *testing.T) {
	const doc = `manage_resolv_conf: true
resolv_conf: {nameservers: [192.0.2.1, "2001:db8::1"], domain: a.example, searchdomains: [b.example], options: {rotate: true, debug: false, timeout: 1}}`
	m := newLiveDebian(t)
	m.record("", "NetworkManager")
	m.sh("ln -sf /run/NetworkManager/resolv.conf /etc/resolv.conf")
	m.apply(doc)
	m.want("etc/resolv.conf", "# Written by textar-agent.\nnameserver 192.0.2.1\nnameserver 2001:db8::1\nsearch a.example b.example\noptions rotate timeout:1\n")
	m.want("etc/NetworkManager/conf.d/90-textar-dns.conf", "[main]\nrc-manager=unmanaged\n")

	m.sh("ln -sf ../run/systemd/resolve/stub-resolv.conf /etc/resolv.conf")
	m.apply(doc)
	m.wantWarning("options are not applied")
	m.want("etc/systemd/resolved.conf.d/50-textar-agent.conf", "[Resolve]\nDNS=\nDNS=192.0.2.1 2001:db8::1\nDomains=\nDomains=a.example b.example ~.\n")
	m.want("calls", "systemctl try-reload-or-restart NetworkManager.service\nsystemctl try-restart systemd-resolved.service\n")
	m.apply("resolv_conf: {domain: a}")
	m.wantWarning("does nothing without manage_resolv_conf")
}

func TestRsyslog(t *testing.T) {
	const doc = `rsyslog:
  remotes: {a: "192.0.2.1", b: "auth.* @@[2001:db8::1]:10514"}
  configs: ["*.err /var/log/errors", {filename: 30-db.conf, content: 'action(type="ommysql" pwd="x")'}]`
	m := newLiveDebian(t)
	m.applyTwice(doc)
	m.wantWarning("set install_rsyslog: true")
	m.want("etc/rsyslog.d/20-cloud-config.conf", "*.err /var/log/errors\n*.* @192.0.2.1 # a\nauth.* @@[2001:db8::1]:10514 # b\n")
	m.wantMode("etc/rsyslog.d/30-db.conf", 0o600)

	m.write("rsyslogd", "#!/bin/sh\n! grep -rq broken /etc/rsyslog.d\n")
	m.record("case $* in *install*rsyslog) cp /rsyslogd /usr/sbin; esac; : >/calls", "apt-get")
	m.apply(doc + "\n  install_rsyslog: true")
	wantError(t, m.tryApply("rsyslog: [broken]"), "rsyslog rejects its configuration")
	m.want("calls", "systemctl restart rsyslog.service\n")
}

func TestRsyslogTokensStayPrivate(t *testing.T) {
	for content, mode := range map[string]fs.FileMode{
		`$template Hosted,"<%pri%> [3f2a9c1e@41058] %msg%"`:       0o600,
		`action(type="omhttp" httpheadervalue="Bearer x7Kq2mPz")`: 0o600,
		`*.* :ommysql:db,logs,writer,x7Kq2mPz`:                    0o600,
		`*.err /var/log/errors`:                                   0o644,
	} {
		m := newMachine(t, nil)
		m.apply("rsyslog: ['" + content + "']")
		m.wantMode("etc/rsyslog.d/20-cloud-config.conf", mode)
	}
}

func TestOnlyTheListedTimeSourcesStay(t *testing.T) {
	m := newMachine(t, map[string]string{
		"usr/sbin/chronyd":         "#!/bin/sh\n",
		"etc/chrony/chrony.conf":   "confdir /etc/chrony/conf.d\nsourcedir /run/chrony-dhcp\nsourcedir /etc/chrony/sources.d\nmakestep 1 3\n",
		"etc/chrony/conf.d/a.conf": "pool nts.example nts\nrtcsync\n",
	})
	m.applyTwice("ntp: {servers: [a]}")
	if got, want := withoutComments(m.read("etc/chrony/chrony.conf")+m.read("etc/chrony/conf.d/a.conf")),
		"confdir /etc/chrony/conf.d\nmakestep 1 3\nserver a iburst\nrtcsync\n"; got != want {
		t.Errorf("chrony reads\n%s", got)
	}

	m = newMachine(t, map[string]string{"usr/lib/systemd/timesyncd.conf.d/90-cloud.conf": "[Time]\nNTP=b\n"})
	m.apply("ntp: {servers: [a]}")
	m.wantWarning("90-cloud.conf is read later")
}

func TestNamesThatOnlyAPackageCanCheck(t *testing.T) {
	m := newDebian(t)
	m.record("", "apt-get")
	m.sh("rm /usr/share/i18n/SUPPORTED; cd /usr/share; mv zoneinfo later")
	wantError(t, m.tryApply("locale: en_EN.UTF-8"), "locale-gen did not make it")
	m.record("case $* in *install*) ln -sfn later /usr/share/zoneinfo; esac", "apt-get")
	m.apply("{timezone: Asia/Tokyo, packages: [tzdata]}")
	m.sh("rm /usr/share/zoneinfo")
	m.loseState()
	wantError(t, m.tryApply("{timezone: Asia/Tokio, packages: [tzdata]}"), "it is not in /usr/share/zoneinfo")
}

func TestBadServiceKeys(t *testing.T) {
	wantRefusals(t, equipped(), map[string]string{
		"write_files: [{path: /a, source: {uri: 'ftp://SECRET'}}]":                   "must start with http",
		"write_files: [{path: /a, source: {uri: 'https://a'}, permissions: '4755'}]": "set-id",
		`write_files: [{path: /a, source: {uri: /b, headers: {a: "b\nSECRET"}}}]`:    "control character",
		"write_files: [{path: /a, mode: SECRET}]":                                    "did you mean permissions?",
		"phone_home: {url: SECRET}":                                                  "must start with http",
		"phone_home: {url: 'http://a', post: [SECRET]}":                              "one of pub_key_rsa",
		`keyboard: {layout: '"; SECRET'}`:                                            "is not a name of XKB's",
		"keyboard: {model: a}":                                                       "needs the key layout",
		"resolv_conf: {nameservers: [SECRET]}":                                       "is not an IP address",
		"resolv_conf: {options: {ndots: SECRET}}":                                    "whole number",
		"rsyslog: {remotes: {a: a b SECRET}}":                                        "host[:port]",
		"rsyslog: {configs: [{filename: ../../SECRET, content: a}]}":                 "below /",
	})
}

func TestALocalSourceHasTheSameSizeLimit(t *testing.T) {
	m := newMachine(t, map[string]string{"big": ""})
	must(t, os.Truncate(m.path("big"), maxFetchedFile+1))
	wantError(t, m.tryApply("write_files: [{path: /copy, source: {uri: /big}}]"), "size limit")
}

func TestAFailedDownloadShowsOnlyItsHost(t *testing.T) {
	address := serve(t, func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusServiceUnavailable) })
	m := newMachine(t, nil)
	m.use(module.Services{}, false)
	var log strings.Builder
	m.Output = &log
	err := m.tryApply("write_files: [{path: /a, source: {uri: '" + address + "/SECRET?SECRET'}}]")
	wantError(t, err, address+": ", "503")
	wantText(t, log.String(), "trying again")
	if text := err.Error() + log.String(); strings.Contains(text, "SECRET") {
		t.Errorf("the URL's path shows in:\n%s", text)
	}
}
