package envelope

import (
	"bytes"
	"crypto/ed25519"
	"encoding/pem"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"filippo.io/age"
	"github.com/ProtonMail/go-crypto/openpgp/packet"
	openpgp "github.com/ProtonMail/go-crypto/openpgp/v2"
	"golang.org/x/crypto/ssh"

	"github.com/textaragent/textar-agent/internal/test/testenv"
)

type keyPair struct{ public, secret string }

func check(t testing.TB, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func newKeys(t *testing.T) map[string]keyPair {
	id, err1 := age.GenerateX25519Identity()
	pub, priv, err2 := ed25519.GenerateKey(nil)
	sshPub, err3 := ssh.NewPublicKey(pub)
	block, err4 := ssh.MarshalPrivateKey(priv, "")
	entity, err5 := openpgp.NewEntity("host", "", "", &packet.Config{Algorithm: packet.PubKeyAlgoEdDSA})
	check(t, err1, err2, err3, err4, err5)
	var pgpPub, pgpPriv strings.Builder
	check(t, entity.Serialize(&pgpPub), entity.SerializePrivate(&pgpPriv, nil))
	return map[string]keyPair{
		"age":     {"# host\n" + id.Recipient().String(), id.String()},
		"ssh":     {string(ssh.MarshalAuthorizedKey(sshPub)), string(pem.EncodeToMemory(block))},
		"openpgp": {pgpPub.String(), pgpPriv.String()},
	}
}

func file(t testing.TB, content string) string {
	path := filepath.Join(t.TempDir(), "key")
	check(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

func seal(t *testing.T, opt SealOptions, recipients ...string) string {
	t.Helper()
	for _, r := range recipients {
		opt.Recipients = append(opt.Recipients, []byte(r))
	}
	var out strings.Builder
	check(t, Seal(&out, []byte(bundle), opt))
	return out.String()
}

func wantOpened(t *testing.T, sealed string, keyFiles ...string) {
	t.Helper()
	if res, err := unwrap(sealed, keyFiles...); err != nil || string(res.Data) != bundle || !res.Sealed {
		t.Errorf("%.40q: got %+v, %v", sealed, res, err)
	}
}

func wantNoKey(t *testing.T, want, sealed string, keyFiles ...string) {
	t.Helper()
	if _, err := unwrap(sealed, keyFiles...); !errors.Is(err, ErrNoKey) || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want ErrNoKey with %q", err, want)
	}
}

func TestSeal(t *testing.T) {
	strangers := newKeys(t)
	for kind, key := range newKeys(t) {
		t.Run(kind, func(t *testing.T) {
			own, other := file(t, key.secret), file(t, strangers[kind].secret)
			binary := seal(t, SealOptions{}, strangers[kind].public, key.public)
			armored := seal(t, SealOptions{Gzip: true, Armor: true}, key.public)
			for _, sealed := range []string{
				binary, b64(binary), armored, strings.TrimSpace(armored), powerShell(naive(armored)),
				"\n " + strings.ReplaceAll(armored, "\n", " \n  ") + "\x00",
			} {
				wantOpened(t, sealed, own+".missing", own)
			}
			wantNoKey(t, "decrypt", armored)
			wantNoKey(t, "decrypt", armored, other)
			wantNoKey(t, own+".missing", armored, own+".missing")
			wantNoKey(t, "secret", armored, file(t, key.public))
			for _, bad := range []string{binary[:len(binary)-1], flipped(binary, len(binary)-1), flipped(binary, len(binary)-90), armored[:len(armored)-80]} {
				_, err := unwrap(bad, own)
				wantDamaged(t, err, "encryption")
			}
			if kind != "openpgp" {
				wantOpened(t, seal(t, SealOptions{}, powerShell(naive(key.public))), file(t, bom+naive(key.secret)))
			}
		})
	}
}

func TestUnreadableKeyFileKeepsItsErrno(t *testing.T) {
	dir := t.TempDir()
	_, cause := os.ReadFile(dir)
	errno, _ := errors.AsType[syscall.Errno](cause)
	for kind, key := range newKeys(t) {
		_, err := unwrap(b64(seal(t, SealOptions{}, key.public)), filepath.Join(dir, "missing"), dir)
		if !errors.Is(err, ErrNoKey) || !errors.Is(err, os.ErrNotExist) || !errors.Is(err, errno) {
			t.Errorf("%s: %v does not wrap both causes", kind, err)
		}
	}
}

func TestPaddingAfterOpenPGP(t *testing.T) {
	key := newKeys(t)["openpgp"]
	secret := file(t, key.secret)
	// The sizes end the message in each kind of packet length.
	for _, size := range []int{0, 200, 500, 9000, 100_000} {
		plain := bundle + strings.Repeat("\n", size)
		var sealed strings.Builder
		check(t, Seal(&sealed, []byte(plain), SealOptions{Recipients: [][]byte{[]byte(key.public)}}))
		for _, tail := range []string{"", "\n", "\r\n\x00\x00\x00\x00\x00\x00"} {
			if res, err := unwrap(sealed.String()+tail, secret); err != nil || string(res.Data) != plain {
				t.Errorf("%d more bytes, then %q: wrong content; error %v", size, tail, err)
			}
		}
		_, err := unwrap(sealed.String()+"SECRET", secret)
		wantDamaged(t, err, "OpenPGP")
	}
}

func TestSealWithoutEncryption(t *testing.T) {
	for _, opt := range []SealOptions{{}, {Gzip: true}, {Gzip: true, Armor: true}} {
		sealed := seal(t, opt)
		if res, err := unwrap(sealed); err != nil || string(res.Data) != bundle || res.Sealed || sealed != seal(t, opt) {
			t.Errorf("%+v: got %+v, %v", opt, res, err)
		}
	}
	if mtime := seal(t, SealOptions{Gzip: true})[4:8]; mtime != "\x00\x00\x00\x00" {
		t.Errorf("the gzip header holds the time %x", mtime)
	}
}

func TestSealRefuses(t *testing.T) {
	keys := newKeys(t)
	good, nameless, revoked := keys["openpgp"].public, newPGPHost(t, 1), newPGPHost(t, 2)
	nameless.Identities = nil
	appended := bytes.NewBufferString(revoked.keys(t).public)
	check(t, revoked.Revoke(packet.KeyCompromised, "", nil))
	check(t, revoked.Revocations[0].Packet.Serialize(appended))
	for _, c := range [][]string{
		{"key 2 of 2: the OpenPGP key has no user id", good + nameless.keys(t).public},
		{"key 2 of 2: the OpenPGP key is damaged", good + pgpPacket(tagPublicKey, "\x63")},
		{"cannot encrypt", appended.String()},
		{"binary data", pgpArmored(openpgp.PublicKeyType, good) + good},
		{"cannot be mixed", pgpArmored(openpgp.PublicKeyType, good) + keys["age"].public},
		{"secret key", pgpArmored(openpgp.PrivateKeyType, keys["openpgp"].secret)},
		{"secret key", keys["age"].secret},
		{"secret key", keys["ssh"].secret},
		{"secret key", keys["openpgp"].secret},
		{"cannot be mixed", keys["age"].public, keys["openpgp"].public},
		{"recipient 2: line 1", keys["age"].public, "age1typo"},
		{"no public key", "# nobody\n"},
	} {
		opt := SealOptions{Armor: true}
		for _, r := range c[1:] {
			opt.Recipients = append(opt.Recipients, []byte(r))
		}
		var out bytes.Buffer
		if err := Seal(&out, []byte(bundle), opt); err == nil || !strings.Contains(err.Error(), c[0]) || out.Len() > 0 {
			t.Errorf("got %v and %d bytes, want %q and none", err, out.Len(), c[0])
		}
	}
}

func run(t *testing.T, input, tool string, args ...string) string {
	t.Helper()
	var stderr bytes.Buffer
	cmd := testenv.Command(t, testenv.NeedTool(t, tool), args...)
	cmd.Stdin, cmd.Stderr = strings.NewReader(input), &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s %q: %v\n%s", tool, args, err, &stderr)
	}
	return string(out)
}

func TestStockAge(t *testing.T) {
	keys := newKeys(t)
	for _, key := range []keyPair{keys["age"], keys["ssh"]} {
		public, secret := file(t, key.public), file(t, key.secret)
		wantOpened(t, run(t, bundle, "age", "-R", public), secret)
		wantOpened(t, run(t, gz(bundle), "age", "-a", "-R", public), secret)
		for _, armor := range []bool{false, true} {
			if got := run(t, seal(t, SealOptions{Armor: armor}, key.public), "age", "-d", "-i", secret); got != bundle {
				t.Errorf("age decrypts %q", got)
			}
		}
	}
}

func TestStockGPG(t *testing.T) {
	gpgconf, home := testenv.NeedTool(t, "gpgconf"), t.TempDir()
	t.Cleanup(func() { _ = testenv.Command(t, gpgconf, "--homedir", home, "--kill", "all").Run() })
	gpg := func(input string, args ...string) string {
		t.Helper()
		return run(t, input, "gpg", append([]string{"--homedir", home, "--batch", "--pinentry-mode", "loopback", "--passphrase", ""}, args...)...)
	}
	gpg("", "--quick-generate-key", "host", "future-default")
	secret := file(t, naive(gpg("", "-a", "--export-secret-keys")))
	for _, args := range [][]string{
		{"-r", "host"}, {"-a", "-r", "host"}, {"-R", "host"}, {"-s", "-r", "host"}, {"--compress-algo", "bzip2", "-r", "host"},
	} {
		wantOpened(t, gpg(bundle, append(args, "-e")...), secret)
	}
	sealed := gpg(bundle, "-r", "host", "-e")
	wantOpened(t, sealed, file(t, gpg("", "--export-secret-subkeys")))
	wantOpened(t, sealed+"\n\x00", secret)
	if got := gpg(seal(t, SealOptions{Armor: true}, gpg("", "-a", "--export")), "-d"); got != bundle {
		t.Errorf("gpg decrypts %q", got)
	}

	wantNoKey(t, "passphrase", gpg(bundle, "--passphrase", "x", "--s2k-count", "65536", "-c"), secret)
	_, err := unwrap(gpg(bundle, "--rfc2440", "--cipher-algo", "AES", "-r", "host", "-e"), secret)
	wantDamaged(t, err, "integrity")
	_, err = unwrap(gpg(bundle, "-a", "-s"), secret)
	wantDamaged(t, err, "not encrypted")
	if _, err := unwrap(gpg(bundle+strings.Repeat("X", 9<<20), "-r", "host", "-e"), secret); !errors.Is(err, ErrTooLarge) {
		t.Errorf("compressed past the limit: got %v", err)
	}
}
