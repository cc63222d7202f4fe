//go:build linux

package torture

import (
	"archive/tar"
	"archive/zip"
	"bytes"
	"errors"
	"fmt"
	"net"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"filippo.io/age"

	"github.com/textaragent/textar-agent/internal/format/envelope"
	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/internal/test/rootfstest"
)

const (
	marker = "s3cr3tmarker"
	// inCommand is how the marker stands in scripts and commands, and nowhere else.
	inCommand = marker + "-in-command"
	private   = `"aclunix":"0600"`
	plugins   = "plugins: [{types: [text/x-good], exec: [/bin/true], check: [/bin/true]}, {types: [text/x-bad], exec: [/bin/false]}, {types: [text/x-unfit], exec: [/bin/true], check: [/bin/false]}]"
)

func config(text string) string {
	return typed("config", "text/cloud-config", strings.ReplaceAll(text, "@", marker))
}

// secretEntries has the marker in each kind of entry, none of which exposes it.
// The scripts end with the given command.
func secretEntries(t *testing.T, last string) []string {
	var tarball, zipped bytes.Buffer
	tw := tar.NewWriter(&tarball)
	must(t, tw.WriteHeader(&tar.Header{Name: "tar", Mode: 0o600, Size: int64(len(marker))}))
	fmt.Fprint(tw, marker)
	zw, header := zip.NewWriter(&zipped), &zip.FileHeader{Name: "zip"}
	header.SetMode(0o600)
	w, err := zw.CreateHeader(header)
	must(t, err)
	fmt.Fprint(w, marker)
	must(t, errors.Join(tw.Close(), zw.Close()))
	text := "#!/bin/sh\n: " + inCommand + "\n" + last
	return []string{
		entry("etc/text", private+`,"xattr":{"user.k":"`+marker+`"}`, marker),
		strings.Replace(binaryEntry("etc/binary", "file", []byte(marker)), `"type":"file"`, private, 1),
		`{"filename":"etc/json","jsonline":true,` + private + "}\n" + `{"k":"` + marker + `"}` + "\n\n",
		entry("closed", `"type":"directory","aclunix":"0700"`, ""), entry("closed/file", "", marker), entry("etc/old", "", marker),
		entry("off", `"type":"skip"`, marker), typed("unknown", "text/x-unknown", marker), typed("plugin", "text/x-good", marker),
		typed("hook", "text/cloud-boothook", text), script("script", text),
		typed("each", "text/x-shellscript-per-boot", text), typed("once", "text/x-shellscript-per-once", text),
		entry("app.service", `"type":"application/x-systemd-unit",`+private, "[Service]\nExecStart=/bin/true\nEnvironment=K="+marker),
		binaryEntry("a.tar", "application/x-tar", tarball.Bytes()), binaryEntry("a.zip", "application/zip", zipped.Bytes()),
		typed("a.textar", "application/x-textar", firstLine+entry("nested", private, marker)+script("inner", text)),
		typed("meta", "text/x-metastore", "MeTaSt00r300000001\ntar\t0\t0\t100600\t2001-01-01T00:00:00.000000000Z\tuser.k\t"+marker),
		config(fmt.Sprintf("bootcmd: [': %[2]s', %[1]q]\nruncmd: [': %[2]s', [':', %[2]s], %[1]q]\n", last, inCommand) +
			"write_files: [{path: /etc/written, content: @, permissions: '0600'}, {path: /etc/late, content: @, permissions: '0600', defer: true}]"),
	}
}

func newSecretMachine(t *testing.T) *machine {
	m := newMachine(t)
	m.setPolicy("handlers: {on_error: continue, " + plugins + "}")
	rootfstest.Make(t, m.root, "etc/old="+marker+" before")
	must(t, os.Chmod(m.at("etc/old"), 0o600))
	return m
}

func (m *machine) keepsSecret(what, text string) {
	m.t.Helper()
	for line := range strings.Lines(text) {
		if strings.Contains(line, marker) {
			m.t.Errorf("%s shows the marker: %.400s", what, line)
		}
	}
}

// filesKeepSecret looks in what others can read, and in all the state but the stored bundle.
func (m *machine) filesKeepSecret() {
	m.t.Helper()
	tree := rootfstest.Take(m.t, m.root)
	for name, n := range tree {
		hidden := n.Mode&0o044 == 0
		for dir := path.Dir(name); dir != "."; dir = path.Dir(dir) {
			hidden = hidden || tree[dir].Mode&0o011 == 0
		}
		if !hidden || path.Dir(name) == state.DefaultDir && !strings.HasPrefix(path.Base(name), "bundle-") {
			m.keepsSecret(name, n.Content+n.Xattrs)
		}
	}
}

func TestSecrets(t *testing.T) {
	t.Parallel()
	good := secretEntries(t, "true")
	with := func(more ...string) func(*machine) {
		return func(m *machine) { m.setBundle(append(more, good...)...) }
	}
	for name, c := range map[string]struct {
		dry, code int
		prepare   func(*machine)
	}{
		"success":  {0, 0, with()},
		"unsigned": {4, 4, func(m *machine) { m.setUserData([]byte(firstLine + strings.Join(good, ""))) }},
		"tampered": {4, 4, func(m *machine) { m.setUserData(bytes.Replace(m.signed(good...), []byte("off"), []byte("of"), 1)) }},
		"denied": {4, 4, func(m *machine) {
			with()(m)
			m.setPolicy(`files: {deny: ["**"]}` + "\nentries: {skip: reject, unhandled: reject}")
		}},
		"check fails": {3, 3, with(typed("unfit", "text/x-unfit", marker))},
		"actions fail": {0, 1, func(m *machine) {
			m.setBundle(append(secretEntries(t, "false"), typed("bad", "text/x-bad", marker))...)
		}},
		"actions die":     {0, 1, func(m *machine) { m.setBundle(secretEntries(t, "kill -9 $$")...) }},
		"layout fails":    {0, 1, with(typed("block", "text/cloud-boothook", "mkdir -p etc/text"))},
		"late file fails": {0, 1, with(script("block", "mkdir -p etc/late"))},
		"commit fails": {0, 1, func(m *machine) {
			m.setPolicy("files: {xattr_namespaces: [user, system]}")
			with(entry("z", private+`,"xattr":{"system.k":"`+marker+`"}`, marker))(m)
		}},
		"sealed": {0, 0, func(m *machine) {
			id, err := age.GenerateX25519Identity()
			must(t, err)
			must(t, os.WriteFile(m.dir+"/host.key", []byte(id.String()), 0o600))
			m.setPolicy("decrypt: [{file: host.key}]")
			var sealed bytes.Buffer
			must(t, envelope.Seal(&sealed, m.signed(good...), envelope.SealOptions{Recipients: [][]byte{[]byte(id.Recipient().String())}}))
			m.setUserData(sealed.Bytes())
		}},
	} {
		t.Run(name, func(t *testing.T) {
			for _, how := range []string{"apply", "apply --json", "boot", "boot --json"} {
				if !full && how != "apply" && how != "boot --json" {
					continue
				}
				m := newSecretMachine(t)
				c.prepare(m)
				args := strings.Fields(strings.Replace(how, "apply", m.bundle, 1))
				diff := m.run(append(args, "--dry-run", "--diff")...)
				dry, run := m.run(append(args, "--dry-run")...), m.run(args...)
				diff.want(t, c.dry)
				dry.want(t, c.dry)
				run.want(t, c.code)
				// A reviewer who asks for the diff sees the commands, if the bundle is signed and not sealed.
				if name != "sealed" && name != "unsigned" && name != "tampered" {
					diff.output = strings.ReplaceAll(diff.output, inCommand, "")
				}
				m.keepsSecret(how+" --diff", diff.output)
				m.keepsSecret(how, dry.output+run.output+m.run(append([]string{"status"}, args[1:]...)...).output)
				m.filesKeepSecret()
				if c.code == 0 && !strings.Contains(m.read("etc/late"), marker) {
					t.Error("the secret did not arrive")
				}
			}
		})
	}
}

func TestSecretsInMalformedEntries(t *testing.T) {
	t.Parallel()
	entries := []string{
		`{"filename":"f"}` + "\n" + marker + "\n",
		`{"filename":"f"}` + "\nX1\n\n" + marker + "\n",
		`{"filename":"f"}` + "\nX1\n\n{" + marker + "}\n",
		`{"filename":"f","base64":true}` + "\n" + marker + "!\n",
		`{"filename":"f","jsonline":true}` + "\n" + `{"k":` + marker + "}\n",
		`{"filename":"f","jsonmulti":true}` + "\n{\n " + `"k":"` + marker + "\"\n",
		entry("f", `"xattr":{"user.k":["`+marker+`"]}`, ""), entry("f", `"xattr":{"user.k":"`+marker, ""),
		script("s", marker+"\r"), script("s", "#!/bin/sh "+marker+"\r"), script("s", marker+"\x00"),
		typed("u.service", "application/x-systemd-unit", marker), typed("u.service", "application/x-systemd-unit", "[Service]\n["+marker),
		typed("m", "text/x-metastore", marker), typed("m", "text/x-metastore", "MeTaSt00r300000001\nf\t0\t0\t100600\t2001-01-01T00:00:00Z\tuser.k\t%"+marker),
		typed("a", "application/x-textar", firstLine+marker),
	}
	for _, kind := range []string{"x-tar", "zip", "x-core-archive", "x-ponzu", "x-cimabafiaw", "x-textar"} {
		entries = append(entries, typed("a", "application/"+kind, strings.Repeat(marker, 100)))
	}
	for _, text := range []string{
		"@", "- @", "password: *@", "password: !@ x", "password: !!int @", "password: !!binary @!", "password: '@", "password: [@]", "password: \"\\q@\"",
		"password: @\npassword: @", "password: @: x", "ssh_pwauth: @", "chpasswd: {list: @}", "chpasswd: {list: ['@']}", "chpasswd: {expire: @}",
		"chpasswd: {users: [{name: u, password: @, type: hash}]}", "users: [{name: u, hashed_passwd: '@:'}]", "users: [{name: u, plain_text_passwd: \"@\\nx\"}]",
		"ssh_keys: {ed25519_private: @}", "write_files: [{path: /f, encoding: b64, content: @!}]", "write_files: [{path: /f, encoding: gz+b64, content: @}]",
		"write_files: [{path: /f, content: [@]}]", "write_files: [@]", "runcmd: [[echo, [@]]]", "ca_certs: {trusted: [@]}",
	} {
		entries = append(entries, config(text))
	}
	// A reviewer who asks for the diff sees a signed script, even one with a mistake.
	scriptField := regexp.MustCompile(`(?m)^ *"script": .*`)
	m := newMachine(t)
	for _, e := range entries {
		m.setBundle(e)
		text := ""
		for _, args := range [][]string{{"boot", "--json"}, {m.bundle}, {"status"}, {m.bundle, "--dry-run", "--diff", "--json"}}[:share(1, 4)] {
			r := m.run(args...)
			if slices.Contains(args, "--diff") {
				r.output = scriptField.ReplaceAllString(r.output, "")
			}
			if text += r.output; r.code < 3 && args[0] != "status" {
				t.Errorf("%q: got exit %d", e, r.code)
			}
		}
		m.keepsSecret(fmt.Sprintf("%.120q", e), text)
		m.filesKeepSecret()
	}
	t.Logf("%d malformed entries", len(entries))
}

// listen collects what is sent to a datagram socket, until stop is called.
func listen(t *testing.T, path string) (stop func() string) {
	conn, err := net.ListenPacket("unixgram", path)
	must(t, err)
	t.Cleanup(func() { conn.Close() })
	var text strings.Builder
	var wg sync.WaitGroup
	wg.Go(func() {
		for buf := make([]byte, 1<<20); ; {
			n, _, err := conn.ReadFrom(buf)
			if err != nil || n == 0 {
				return
			}
			text.Write(buf[:n])
		}
	})
	return func() string {
		end, err := net.Dial("unixgram", path)
		must(t, err)
		defer end.Close()
		_, err = end.Write(nil)
		must(t, err)
		must(t, conn.SetReadDeadline(time.Now().Add(time.Minute)))
		wg.Wait()
		return text.String()
	}
}

// TestSecretsUnderSystemd watches the journal, the unit's status, and the
// arguments and environment of every process.
func TestSecretsUnderSystemd(t *testing.T) {
	privateMounts(t)
	mount(t, "tmpfs", "/run", "tmpfs", 0, "")
	rootfstest.Make(t, "/run", "systemd/journal/")
	journal, status := listen(t, "/run/systemd/journal/socket"), listen(t, "/run/notify")

	m := newSecretMachine(t)
	rootfstest.Make(t, m.root, "etc/passwd=u:x:61001:61001::/:/bin/sh\n", "etc/group=u:x:61001:\n", "etc/shadow=u:*:1::::::\n", "usr/sbin/")
	// Any static program that fails will do for the root's tools.
	program, err := os.ReadFile(os.Getenv(binaryVar))
	must(t, err)
	for _, tool := range []string{"chpasswd", "useradd", "usermod"} {
		must(t, os.WriteFile(m.at("usr/sbin/"+tool), program, 0o755))
	}
	m.setBundle(append(secretEntries(t, "false"), typed("bad", "text/x-bad", marker),
		typed("users", "text/cloud-config", "users: [{name: v, hashed_passwd: $6$salt$"+marker+strings.Repeat("a", 86-len(marker))+"}]\nchpasswd: {expire: false, users: [{name: u, type: text, password: "+marker+"}]}"))...)
	log := m.trace("-v", "-s", "100000", "-e", "trace=execve")
	m.env = []string{"NOTIFY_SOCKET=/run/notify"}
	r := m.run("boot")
	r.want(t, 1)
	for what, c := range map[string]struct{ text, sign string }{
		"the console": {r.output, "exit status"}, "the journal": {journal(), "TEXTAR_RESULT=failed"}, "the status": {status(), "STATUS=failed"},
		"a process": {log(), "chpasswd"},
	} {
		if m.keepsSecret(what, c.text); !strings.Contains(c.text, c.sign) {
			t.Errorf("%s lacks %q:\n%.2000s", what, c.sign, c.text)
		}
	}
	m.filesKeepSecret()
}
