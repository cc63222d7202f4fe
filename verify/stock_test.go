package verify_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/textaragent/textar-agent/internal/test/testenv"
	"github.com/textaragent/textar-agent/verify"
)

// tool is a stock program with a directory to work in. The directory holds
// the unsigned bundle as "bundle", and its one file as "motd".
type tool struct {
	path, dir string
	flags     []string
}

func newTool(t *testing.T, names ...string) tool {
	t.Helper()
	path := testenv.NeedTool(t, names...)
	dir, err := os.MkdirTemp("", "sig") // t.TempDir can be too long for gpg's socket
	must(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	must(t, os.WriteFile(filepath.Join(dir, "bundle"), []byte(unsigned), 0o600))
	must(t, os.WriteFile(filepath.Join(dir, "motd"), []byte(motd), 0o600))
	return tool{path: path, dir: dir}
}

func (c tool) run(t *testing.T, input string, args ...string) string {
	t.Helper()
	var stderr strings.Builder
	cmd := testenv.Command(t, c.path, append(c.flags, args...)...)
	cmd.Dir, cmd.Stdin, cmd.Stderr = c.dir, strings.NewReader(input), &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%v: %v\n%s", cmd, err, &stderr)
	}
	return string(out)
}

func (c tool) read(t *testing.T, name string) string {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(c.dir, name))
	must(t, err)
	return string(data)
}

// expectStock checks a pair of signatures, over the bundle and over its file.
func expectStock(t *testing.T, kind, key, overBundle, overMotd string) {
	t.Helper()
	text := unsigned + textEntry(".", kind, overBundle) + textEntry("etc/motd.sig", kind, overMotd)
	expect(t, text, parseKeys(t, key), time.Now(), "good", "good")
	expect(t, text, parseKeys(t, key), time.Unix(0, 0), "good", "good")
	expect(t, tamper(text), parseKeys(t, key), time.Now(), "bad", "bad")
	expect(t, text, nil, time.Now(), "ignored", "ignored")
}

func wantSecret(t *testing.T, text string) {
	t.Helper()
	if _, err := verify.ParseKeys([]byte(text)); err == nil || !strings.Contains(err.Error(), "secret key") {
		t.Errorf("a secret key gave %v", err)
	}
}

func TestStockSignify(t *testing.T) {
	c := newTool(t, "signify-openbsd", "signify")
	c.run(t, "", "-G", "-n", "-p", "k.pub", "-s", "k.sec")
	sign := func(file string) string { return c.run(t, "", "-S", "-s", "k.sec", "-m", file, "-x", "-") }
	expectStock(t, signify, c.read(t, "k.pub"), sign("bundle"), sign("motd"))
	wantSecret(t, c.read(t, "k.sec"))
}

func TestStockMinisign(t *testing.T) {
	c := newTool(t, "minisign")
	c.run(t, "", "-G", "-W", "-p", "k.pub", "-s", "k.key")
	for _, flags := range []string{"-Sm", "-Slm"} { // prehashed, legacy
		c.run(t, "", "-s", "k.key", flags, "bundle")
		c.run(t, "", "-s", "k.key", flags, "motd")
		expectStock(t, signify, c.read(t, "k.pub"), c.read(t, "bundle.minisig"), c.read(t, "motd.minisig"))
	}
	wantSecret(t, c.read(t, "k.key"))
	if id := parseKeys(t, c.read(t, "k.pub"))[0].ID(); !strings.Contains(c.read(t, "k.pub"), strings.TrimLeft(id, "0")) {
		t.Errorf("minisign does not call the key %s", id)
	}
}

func TestStockGPG(t *testing.T) {
	c := newTool(t, "gpg")
	gpgconf := testenv.NeedTool(t, "gpgconf")
	t.Cleanup(func() { must(t, testenv.Command(t, gpgconf, "--homedir", c.dir, "--kill", "gpg-agent").Run()) })
	c.flags = []string{"--homedir", c.dir, "--batch", "--no-tty", "--pinentry-mode", "loopback", "--passphrase", ""}
	gpg := func(args ...string) string { return c.run(t, "", args...) }
	const past = "--faked-system-time=20200101T000000!"
	generate := func(name, algorithm, usage, expiry string) (fingerprint string) {
		status := strings.Fields(gpg(past, "--status-fd=1", "--quick-generate-key", name, algorithm, usage, expiry))
		return status[len(status)-1]
	}
	export := func(keys ...string) string { return gpg(append([]string{"--armor", "--export"}, keys...)...) }
	sign := func(key, file string, flags ...string) string {
		return gpg(append(flags, "-u", key, "--armor", "-o", "-", "--detach-sign", file)...)
	}
	signed := func(key string, flags ...string) string {
		return unsigned + textEntry(".", pgp, sign(key, "bundle", flags...))
	}
	judge := func(key, text string, want ...string) {
		t.Helper()
		expect(t, text, parseKeys(t, export(key)), time.Now(), want...)
	}

	ed, rsa, nist := generate("ed", "ed25519", "sign", "never"), generate("rsa", "rsa2048", "sign", "never"), generate("nist", "nistp384", "sign", "never")
	withSubkey := generate("sub", "ed25519", "cert", "never")
	gpg(past, "--quick-add-key", withSubkey, "ed25519", "sign", "never")
	for _, key := range []string{ed, rsa, nist, withSubkey} {
		expectStock(t, pgp, export(key), sign(key, "bundle"), sign(key, "motd"))
		if id := parseKeys(t, export(key))[0].ID(); !strings.HasSuffix(key, id) {
			t.Errorf("key %s has the id %s", key, id)
		}
	}
	wantSecret(t, gpg("--armor", "--export-secret-keys", ed))

	binary := gpg("-u", ed, "-u", rsa, "-o", "-", "--detach-sign", "bundle")
	r, _ := expect(t, unsigned+entry(".", pgp, binary), parseKeys(t, gpg("--export")), time.Now(), "good", "good")
	if n := len(r.BundleSigners(nil)); n != 2 {
		t.Errorf("%d signers, want 2", n)
	}

	judge(ed, signed(ed, "--textmode"), "ignored: text mode")
	judge(ed, signed(ed, past, "--default-sig-expire=1d"), "ignored: signature expired")
	judge(ed, unsigned+textEntry(".", pgp, gpg("-u", ed, "--armor", "-o", "-", "--sign", "bundle")), "malformed")
	for _, digest := range []string{"SHA1", "RIPEMD160", "MD5"} {
		judge(rsa, signed(rsa, "--allow-weak-digest-algos", "--digest-algo", digest), "ignored: weak hash")
	}
	small, dsa := generate("small", "rsa1024", "sign", "never"), generate("dsa", "dsa1024", "sign", "never")
	judge(small, signed(small), "ignored: RSA of 1024 bits")
	judge(dsa, signed(dsa), "ignored: DSA")

	// gpg exports only the newest self-signature, which is then newer than the bundle's.
	old := generate("old", "ed25519", "sign", "1d")
	byOld := signed(old, past)
	judge(old, byOld, "ignored: key expired")
	gpg("--quick-set-expire", old, "1y")
	judge(old, byOld, "good")

	bySubkey := signed(withSubkey, past)
	c.run(t, "key 1\nrevkey\ny\n2\n\ny\nsave\n", "--command-fd=0", "--edit-key", withSubkey)
	judge(withSubkey, bySubkey, "ignored: subkey is revoked")

	// A bundle that an old and a new key signed outlives the old one.
	coSigned := unsigned + textEntry(".", pgp, sign(ed, "bundle")+sign(nist, "bundle"))
	guarded := c.read(t, "openpgp-revocs.d/"+ed+".rev")
	if _, err := verify.ParseKeys([]byte(export(ed) + guarded)); err == nil || !strings.Contains(err.Error(), "colon") {
		t.Errorf("a revocation as gpg stores it gave %v", err)
	}
	revocation := strings.Replace(guarded, ":-----BEGIN", "-----BEGIN", 1)
	expect(t, coSigned, parseKeys(t, export(ed, nist)+revocation), time.Now(), "ignored: key is revoked", "good")
	c.run(t, revocation, "--import")
	expect(t, coSigned, parseKeys(t, export(ed, nist)), time.Now(), "ignored: key is revoked", "good")
}
