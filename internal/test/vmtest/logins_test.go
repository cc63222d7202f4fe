//go:build vmtest && linux

package vmtest

import (
	"bytes"
	"crypto/ed25519"
	"fmt"
	"io/fs"
	"net"
	"slices"
	"strings"
	"testing"

	"golang.org/x/crypto/ssh"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers"
	"github.com/textaragent/textar-agent/internal/test/agenttest"
	"github.com/textaragent/textar-agent/internal/test/testenv"
	"github.com/textaragent/textar-agent/textar"
)

// A loginCase is a bundle for a Debian root. In its texts, KEY stands for the
// test's public key and HASH for a hash of the password "pw".
type loginCase struct {
	setup string // a script that prepares the root
	plain []agenttest.Entry
	docs  []string
	// want says for some users what really works: the methods that get in, then sudo.
	want map[string]string
	// warning is part of one that the plan must have.
	warning string
}

func plainFile(name string, mode fs.FileMode, owner, content string) agenttest.Entry {
	return agenttest.Entry{Header: textar.Header{Name: name, Mode: mode, HasMode: true, Owner: owner}, Content: content}
}

func dropIn(content string) []agenttest.Entry {
	return []agenttest.Entry{plainFile("etc/ssh/sshd_config.d/50-a.conf", 0o644, "", content+"\n")}
}

func loginCases() map[string]loginCase {
	const (
		key     = "ssh_authorized_keys: ['KEY']"
		both    = key + ", passwd: 'HASH', lock_passwd: false"
		prompts = "sed -i /^KbdInteractive/d /etc/ssh/sshd_config"
		nobody  = "nobody will be able to log in"
	)
	type want = map[string]string
	return map[string]loginCase{
		"ordinary users": {
			docs: []string{`{` + key + `, groups: [{sudo: [d]}], users: [default, {name: a, uid: 1000, groups: sudo, ` + both + `},
				{name: b, groups: sudo, ` + key + `}, {name: c, hashed_passwd: 'HASH'}, {name: d, plain_text_passwd: pw, lock_passwd: no},
				{name: e, shell: /bin/zsh, ` + both + `}, {name: f, expiredate: 2001-01-01, ` + both + `},
				{name: g, shell: /usr/sbin/nologin, ` + key + `}, {name: h, sudo: 'ALL=NOPASSWD:/bin/ls', ` + key + `}, {name: root, ` + both + `}]}`},
			want: want{
				"debian": "key sudo:nopasswd", "a": "key password sudo:passwd", "b": "key", "c": "", "d": "password sudo:passwd",
				"e": "", "f": "", "g": "", "h": "key", "root": "key",
			},
		},
		"prompts ask for the password": {
			setup: prompts, plain: dropIn("PasswordAuthentication no"), docs: []string{"users: [{name: a, " + both + "}]"}, want: want{"a": "key prompt"},
		},
		"ssh_pwauth turns prompts off": {
			setup: prompts, docs: []string{"{ssh_pwauth: false, users: [{name: a, " + both + "}]}"}, want: want{"a": "key"},
		},
		"a second factor stays": {
			setup: prompts, plain: dropIn("AuthenticationMethods publickey,keyboard-interactive"),
			docs: []string{"{ssh_pwauth: false, users: [{name: a, " + both + "}, {name: b, " + key + "}]}"}, want: want{"a": "key+prompt", "b": ""},
		},
		"ssh_pwauth against the bundle's drop-in": {
			plain: dropIn("PasswordAuthentication no"), docs: []string{"{ssh_pwauth: true, users: [{name: a, " + both + "}]}"},
			want: want{"a": "key password"}, warning: "overrides this bundle's own /etc/ssh/sshd_config.d/50-a.conf",
		},
		"a plain entry moves the keys": {
			plain: dropIn("AuthorizedKeysFile /etc/ssh/keys/%u"), docs: []string{"users: [{name: a, " + key + "}]"}, want: want{"a": "key"},
		},
		"a later entry moves a group's keys": {
			docs: []string{
				"users: [{name: a, groups: ops, " + key + "}, {name: b, " + key + "}]",
				`write_files: [{path: /etc/ssh/sshd_config.d/a.conf, content: "Match Group ops\nAuthorizedKeysFile /etc/ssh/keys/%u\n"}]`,
			},
			want: want{"a": "key", "b": "key"},
		},
		"a deferred file moves the keys": {
			docs: []string{`{users: [{name: a, ` + key + `}], write_files: [{path: /etc/ssh/sshd_config.d/a.conf, defer: yes, content: AuthorizedKeysFile /k/%u}]}`},
			want: want{"a": ""}, warning: nobody,
		},
		"lists and Match blocks": {
			plain: dropIn("AllowGroups ops\nDenyUsers c*\nMatch User *,!a\nPasswordAuthentication no\nMatch User e\nPubkeyAuthentication no"),
			docs:  []string{"{groups: [{ops: [a, c, e, f]}], users: [{name: a, " + both + "}, {name: b, " + both + "}, {name: c, " + both + "}, {name: e, " + both + "}, {name: f, " + both + "}]}"},
			want:  want{"a": "key password", "b": "", "c": "", "e": "", "f": "key"},
		},
		"one key from two places": {
			docs: []string{`users: [{name: a, ssh_authorized_keys: ['from="127.0.0.1" KEY', 'from="192.0.2.1" KEY']}]`}, want: want{"a": "key"},
		},
		"root's password": {
			plain: dropIn("PermitRootLogin yes"), docs: []string{"users: [{name: root, passwd: 'HASH', lock_passwd: false}]"}, want: want{"root": "password"},
		},
		"disable_root against root's key": {
			docs: []string{"{disable_root: true, users: [{name: root, " + key + "}]}"}, want: want{"root": ""}, warning: "disable_root is true",
		},
		"disable_root_opts": {
			docs: []string{`{disable_root_opts: 'command="echo use $USER"', ` + key + `}`}, want: want{"root": "", "debian": "key sudo:nopasswd"},
		},
		"chpasswd names the default user": {
			docs: []string{"chpasswd: {expire: false, list: ['debian:pw']}"}, want: want{"debian": "password sudo:nopasswd"},
		},
		"keys from the skeleton": {
			docs: []string{"{users: [a], write_files: [{path: /etc/skel/.ssh/authorized_keys, content: 'KEY'}]}"}, want: want{"a": "key"},
		},
		"without PAM": {
			setup: "useradd -m old", plain: append(dropIn("UsePAM no"), plainFile("home/old/.ssh/authorized_keys", 0o644, "", "KEY")),
			docs: []string{"users: [{name: a, " + key + "}]"}, want: want{"a": "key", "old": ""},
		},
		"plain entries alone": {
			setup: "for u in a b c d e f; do useradd -m $u; done; chmod 777 /home/d",
			plain: []agenttest.Entry{
				plainFile("home/a/.ssh/authorized_keys", 0o600, "a", "KEY"), plainFile("home/b/.ssh/authorized_keys", 0o600, "", "KEY"),
				plainFile("home/c/.ssh/authorized_keys", 0o666, "c", "KEY"), plainFile("home/d/.ssh/authorized_keys", 0o600, "d", "KEY"),
				plainFile("home/e/.ssh/authorized_keys", 0o644, "a", "KEY"), plainFile("home/f/.ssh/authorized_keys2", 0o644, "", "KEY"),
				plainFile("etc/sudoers.d/a", 0o440, "", "User_Alias OPS = x, a\nOPS ALL = (root) NOPASSWD: ALL\n"),
				plainFile("etc/sudoers.d/f.conf", 0o440, "", "f ALL=(ALL) NOPASSWD: ALL\n"),
			},
			want: want{"a": "key sudo:nopasswd", "b": "", "c": "", "d": "", "e": "", "f": "key"},
		},
		"keys from write_files.source": {
			plain: []agenttest.Entry{plainFile("srv/key", 0o644, "", "KEY")},
			docs:  []string{"write_files: [{path: /root/.ssh/authorized_keys, source: {uri: /srv/key}}]"}, want: want{"root": "key"},
		},
		"the image moves the keys": {
			setup: "useradd -m a; echo 'AuthorizedKeysFile /srv/keys/%u' >/etc/ssh/sshd_config.d/a.conf",
			plain: []agenttest.Entry{plainFile("srv/keys/a", 0o644, "", "KEY")}, want: want{"a": "key", "root": ""},
		},
		"a second account with uid 0": {
			setup: "useradd -o -u 0 -g 0 -d /root toor; useradd -m a",
			plain: []agenttest.Entry{plainFile("root/.ssh/authorized_keys", 0o600, "toor", "KEY")}, want: want{"toor": "key", "root": "key"},
		},
		"two names for one uid": {
			setup: "useradd -m -u 1500 a; useradd -o -u 1500 -g a -d /home/a b",
			plain: []agenttest.Entry{plainFile("home/a/.ssh/authorized_keys", 0o600, "b", "KEY")}, want: want{"a": "key", "b": "key"},
		},
		"a misspelt keyword": {
			plain: dropIn("PasswordAuthentification no"), docs: []string{"users: [{name: a, " + key + "}]"}, want: want{"a": ""}, warning: "is misspelt",
		},
		"a port in a Match block": {
			plain: dropIn("Match User b\nX11Forwarding no\nPort 2222"), docs: []string{"users: [{name: a, " + key + "}]"},
			want: want{"a": ""}, warning: "Port in /etc/ssh/sshd_config.d/50-a.conf may not stand",
		},
		"nobody": {docs: []string{"users: [a]"}, want: want{"a": ""}, warning: nobody},
	}
}

// TestLogins compares what a dry run says of logins with what Debian's sshd and
// sudo then do. They run under chroot, so it boots no guest.
func TestLogins(t *testing.T) {
	Need(t)
	signer, err := ssh.NewSignerFromKey(ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)))
	if err != nil {
		t.Fatal(err)
	}
	fill := strings.NewReplacer("KEY", strings.TrimSpace(string(ssh.MarshalAuthorizedKey(signer.PublicKey()))), "HASH", hashOfPW)
	for name, c := range loginCases() {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			tree := mountTree(t)
			// A failed try need not be slow.
			if _, err := tree.Run("mkdir -p /run/sshd; sed -i 's/pam_unix.so/& nodelay/' /etc/pam.d/common-auth\n" + c.setup); err != nil {
				t.Fatal(err)
			}
			plan := c.apply(t, tree, fill)
			contains(t, fmt.Sprint(plan.Warnings), c.warning)
			anybody := false
			for user, want := range c.want {
				got := tryLogins(t, tree, user, signer)
				if anybody = anybody || got != ""; got != want {
					t.Errorf("%s gets in by %q, want %q", user, got, want)
				}
				if said := promised(plan, user); said != strings.ReplaceAll(got, "prompt", "password") {
					t.Errorf("%s gets in by %q, but the plan says %q: %v", user, got, said, plan.Logins)
				}
			}
			if warned := strings.Contains(fmt.Sprint(plan.Warnings), "nobody will be able"); warned == anybody {
				t.Errorf("the warnings are %v", plan.Warnings)
			}
		})
	}
}

// mountTree is like Open, but at an ordinary path, which the agent can take as its root.
func mountTree(t *testing.T) *Tree {
	t.Helper()
	work := t.TempDir()
	_, layers, err := buildLayers(Base, nil)
	if err != nil {
		t.Fatal(err)
	}
	mustRun(t, "sh", "-ec", mountOverlay, "sh", work, layers)
	t.Cleanup(func() { mustRun(t, "umount", "--lazy", work+"/root") })
	return &Tree{Dir: work + "/root"}
}

const hashOfPW = "$6$salt$AkOOBO38SQQ8T8Q46KuCONe.8zg41nvCDKDq7pVQd2n2hy8sf8aR3G89VY.57up0eSIa/69odCCcLT4hx7FpW/"

// apply returns the dry run's plan, having applied the bundle after it.
func (c loginCase) apply(t *testing.T, tree *Tree, fill *strings.Replacer) *dispatch.Plan {
	t.Helper()
	entries := slices.Clone(c.plain)
	for i, doc := range c.docs {
		entries = append(entries, entry(fmt.Sprint("config", i), "text/cloud-config", strings.ReplaceAll(doc, "\t", " ")))
	}
	for i := range entries {
		entries[i].Content = fill.Replace(entries[i].Content)
	}
	var log bytes.Buffer
	a, bundle := agenttest.New(t), agenttest.Bundle(t, entries...)
	a.Root, a.Handlers, a.Output, a.Policy.Handlers.DefaultUser = tree.Dir, handlers.Builtin(), &log, "debian"
	plan, err := a.Plan(t.Context(), "b", bundle)
	if err == nil {
		_, err = a.Apply(t.Context(), "b", bundle)
	}
	if err != nil || plan.Logins == nil {
		t.Fatalf("%v\n%s", err, &log)
	}
	return plan
}

// promised returns what a plan says of a user, in the form of tryLogins.
func promised(plan *dispatch.Plan, user string) string {
	for _, l := range plan.Logins.Accounts {
		if l.User == user && len(l.SSH) > 0 && strings.HasSuffix(l.Sudo, "passwd") {
			return strings.Join(l.SSH, " ") + " sudo:" + l.Sudo
		} else if l.User == user {
			return strings.Join(l.SSH, " ")
		}
	}
	return ""
}

// tryLogins returns the methods by which a user gets a shell, and how sudo then makes it root.
func tryLogins(t *testing.T, tree *Tree, user string, signer ssh.Signer) string {
	t.Helper()
	key := ssh.PublicKeys(signer)
	prompt := ssh.KeyboardInteractive(func(_, _ string, questions []string, _ []bool) ([]string, error) {
		return slices.Repeat([]string{"pw"}, len(questions)), nil
	})
	methods := map[string][]ssh.AuthMethod{"key": {key}, "password": {ssh.Password("pw")}, "prompt": {prompt}, "key+prompt": {key, prompt}}
	var works []string
	var sudo []string
	for _, name := range []string{"key", "password", "prompt", "key+prompt"} {
		if name == "key+prompt" && works != nil {
			break
		}
		out := runOverSSH(t, tree, user, methods[name], `echo shell; [ "$(id -u)" != 0 ] || exit
			if sudo -n true; then echo sudo:nopasswd; elif echo pw | sudo -S true; then echo sudo:passwd; fi`)
		if words := strings.Fields(out); len(words) > 0 && words[0] == "shell" {
			works, sudo = append(works, name), words[1:]
		}
	}
	return strings.Join(append(works, sudo...), " ")
}

// runOverSSH hands one connection on loopback to the tree's sshd, and returns
// the command's output, or "" if the user does not get in.
func runOverSSH(t *testing.T, tree *Tree, user string, auth []ssh.AuthMethod, command string) string {
	t.Helper()
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	check(err)
	defer listener.Close()
	conn, err := net.Dial("tcp", listener.Addr().String())
	check(err)
	defer conn.Close()
	accepted, err := listener.AcceptTCP()
	check(err)
	socket, err := accepted.File()
	check(err)
	// It gets no network of its own but this connection.
	server := testenv.Command(t, "unshare", "--net", "chroot", tree.Dir, "/usr/sbin/sshd", "-i")
	server.Stdin, server.Stdout = socket, socket
	check(server.Start())
	socket.Close()
	accepted.Close()
	defer func() {
		conn.Close()
		_ = server.Wait() // it ends with an error whenever the client just hangs up
	}()

	c, channels, requests, err := ssh.NewClientConn(conn, "", &ssh.ClientConfig{User: user, Auth: auth, HostKeyCallback: ssh.InsecureIgnoreHostKey()})
	if err != nil {
		return ""
	}
	session, err := ssh.NewClient(c, channels, requests).NewSession()
	if err != nil {
		return ""
	}
	out, _ := session.Output(command) // the output tells how far it came
	return string(out)
}
