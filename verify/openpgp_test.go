package verify_test

import (
	"bytes"
	"crypto"
	"encoding/base64"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/armor"
	"github.com/ProtonMail/go-crypto/openpgp/eddsa"
	"github.com/ProtonMail/go-crypto/openpgp/packet"
	openpgp "github.com/ProtonMail/go-crypto/openpgp/v2"

	"github.com/textaragent/textar-agent/internal/test/testenv"
	"github.com/textaragent/textar-agent/internal/test/testsign"
	"github.com/textaragent/textar-agent/textar"
	"github.com/textaragent/textar-agent/verify"
)

const daySeconds = 24 * 60 * 60

// day counts from the day on which the test keys are made.
func day(n int) time.Time { return time.Date(2020, 1, 1+n, 0, 0, 0, 0, time.UTC) }

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func configOn(n int) *packet.Config {
	return &packet.Config{Algorithm: packet.PubKeyAlgoEdDSA, Time: func() time.Time { return day(n) }}
}

type pgpKey struct {
	*openpgp.Entity
	signer *packet.PrivateKey
}

func newPGP(t testing.TB, adjust func(*packet.Config)) *pgpKey {
	t.Helper()
	config := configOn(0)
	if adjust != nil {
		adjust(config)
	}
	e, err := openpgp.NewEntity("Test \x1b[2J", "", "test@example.com", config)
	must(t, err)
	return &pgpKey{e, e.PrivateKey}
}

// addSubkey makes a new subkey the one that signs.
func (k *pgpKey) addSubkey(t *testing.T, lifetime uint32) *openpgp.Subkey {
	t.Helper()
	config := configOn(0)
	config.KeyLifetimeSecs = lifetime
	must(t, k.AddSigningSubkey(config))
	subkey := &k.Subkeys[len(k.Subkeys)-1]
	k.signer = subkey.PrivateKey
	return subkey
}

// restate replaces the self-signature with a changed one of a later day.
func (k *pgpKey) restate(t *testing.T, on int, change func(*packet.Signature)) {
	t.Helper()
	for _, identity := range k.Identities {
		self := identity.SelfCertifications[0].Packet
		self.CreationTime = day(on)
		change(self)
		must(t, self.SignUserId(identity.Name, k.PrimaryKey, k.PrivateKey, unsalted()))
	}
}

func unsalted() *packet.Config {
	return &packet.Config{NonDeterministicSignaturesViaNotation: new(false)}
}

func serialize(t testing.TB, p interface{ Serialize(io.Writer) error }) string {
	t.Helper()
	var b bytes.Buffer
	must(t, p.Serialize(&b))
	return b.String()
}

func (k *pgpKey) public(t testing.TB) string { return serialize(t, k.Entity) }

// sign returns a binary signature of day 1. It checks nothing about the key.
func (k *pgpKey) sign(t testing.TB, data string, adjust func(*packet.Signature)) string {
	t.Helper()
	sig := &packet.Signature{
		Version: k.signer.Version, SigType: packet.SigTypeBinary, PubKeyAlgo: k.signer.PubKeyAlgo,
		Hash: crypto.SHA512, CreationTime: day(1), IssuerKeyId: &k.signer.KeyId,
	}
	if adjust != nil {
		adjust(sig)
	}
	h, err := sig.PrepareSign(nil)
	must(t, err)
	h.Write([]byte(data))
	must(t, sig.Sign(h, k.signer, unsalted()))
	return serialize(t, sig)
}

func (k *pgpKey) signed(t *testing.T, bundle string) string {
	return bundle + entry(".", pgp, k.sign(t, bundle, nil))
}

func armored(t testing.TB, blockType, data string) string {
	t.Helper()
	var text strings.Builder
	w, err := armor.Encode(&text, blockType, nil)
	must(t, err)
	_, err = io.WriteString(w, data)
	must(t, err)
	must(t, w.Close())
	return text.String() + "\n"
}

func TestOpenPGPAlgorithms(t *testing.T) {
	for name, c := range map[string]struct {
		adjust func(*packet.Config)
		want   string
	}{
		"EdDSA":     {nil, "good"},
		"v6":        {func(c *packet.Config) { c.V6Keys, c.Algorithm = true, packet.PubKeyAlgoEd25519 }, "good"},
		"P-256":     {func(c *packet.Config) { c.Algorithm, c.Curve = packet.PubKeyAlgoECDSA, packet.CurveNistP256 }, "good"},
		"RSA-2048":  {func(c *packet.Config) { c.Algorithm, c.RSABits = packet.PubKeyAlgoRSA, 2048 }, "good"},
		"RSA-1024":  {func(c *packet.Config) { c.Algorithm, c.RSABits = packet.PubKeyAlgoRSA, 1024 }, "ignored: RSA of 1024 bits"},
		"secp256k1": {func(c *packet.Config) { c.Algorithm, c.Curve = packet.PubKeyAlgoECDSA, packet.CurveSecP256k1 }, "ignored: curve"},
	} {
		t.Run(name, func(t *testing.T) {
			k := newPGP(t, c.adjust)
			keys, text := parseKeys(t, k.public(t)), k.signed(t, unsigned)
			expect(t, text, keys, day(2), c.want)
			expect(t, text, nil, day(2), "ignored: not trusted")
			if c.want == "good" {
				expect(t, tamper(text), keys, day(2), "bad")
			}
			if usable := keys[0].Usable(day(2)) == nil; usable != (c.want == "good") {
				t.Errorf("usable = %v", usable)
			}
		})
	}
}

func TestOpenPGPSignatureFields(t *testing.T) {
	k := newPGP(t, nil)
	keys := parseKeys(t, k.public(t))
	type sig = packet.Signature
	for name, c := range map[string]struct {
		adjust func(*sig)
		want   string
	}{
		"SHA-1":           {func(s *sig) { s.Hash = crypto.SHA1 }, "ignored: weak hash"},
		"text mode":       {func(s *sig) { s.SigType = packet.SigTypeText }, "ignored: text mode"},
		"a certification": {func(s *sig) { s.SigType = packet.SigTypeGenericCert }, "ignored: not a signature over a document"},
		"expired":         {func(s *sig) { s.SigLifetimeSecs = new(uint32(daySeconds)) }, "ignored: signature expired on 2020-01-03"},
		"expires later":   {func(s *sig) { s.SigLifetimeSecs = new(uint32(99 * daySeconds)) }, "good"},
		"from the future": {func(s *sig) { s.CreationTime = day(999) }, "good"},
		"before its key":  {func(s *sig) { s.CreationTime = day(-1) }, "ignored: dated before"},
		"notation":        {func(s *sig) { s.Notations = []*packet.Notation{{Name: "a@b"}} }, "good"},
		"critical":        {func(s *sig) { s.Notations = []*packet.Notation{{Name: "a@b", IsCritical: true}} }, "ignored: critical notation"},
	} {
		t.Run(name, func(t *testing.T) {
			expect(t, unsigned+entry(".", pgp, k.sign(t, unsigned, c.adjust)), keys, day(10), c.want)
		})
	}
}

func TestOpenPGPKeyLife(t *testing.T) {
	epoch := time.Unix(0, 0)
	k := newPGP(t, func(c *packet.Config) { c.KeyLifetimeSecs = 10 * daySeconds })
	first, text := k.public(t), k.signed(t, unsigned)
	expect(t, text, parseKeys(t, first), day(5), "good")
	expect(t, text, parseKeys(t, first), epoch, "good")
	expect(t, text, parseKeys(t, first), time.Time{}, "good")
	expect(t, text, parseKeys(t, first), day(11), "ignored: key expired on 2020-01-11")
	late := k.sign(t, unsigned, func(s *packet.Signature) { s.CreationTime = day(11) })
	expect(t, unsigned+entry(".", pgp, late), parseKeys(t, first), epoch, "ignored: key expired")

	// Each later export holds, wherever it is listed beside the earlier one.
	after := func(earlier string, now time.Time, want string) string {
		t.Helper()
		later := k.public(t)
		for _, listed := range [][]string{{later}, {earlier, later}, {later, earlier}} {
			expect(t, text, parseKeys(t, listed...), now, want)
		}
		return later
	}
	k.restate(t, 8, func(s *packet.Signature) { s.KeyLifetimeSecs = nil })
	extended := after(first, day(50), "good")
	k.restate(t, 30, func(s *packet.Signature) { s.KeyLifetimeSecs = new(uint32(20 * daySeconds)) })
	after(extended, epoch, "ignored: key expired")
	k.restate(t, 40, func(s *packet.Signature) { s.KeyLifetimeSecs, s.FlagSign = nil, false })
	after(extended, day(50), "ignored: not meant for signing")
}

func TestNewestUserIDThatStatesAnExpiryHolds(t *testing.T) {
	k := newPGP(t, nil)
	stale, text := k.public(t), k.signed(t, unsigned)
	for i, c := range []struct {
		days uint32
		want string
	}{{10, "ignored: key expired"}, {0, "ignored: key expired"}, {99, "good"}} {
		config := configOn(2 + i)
		config.KeyLifetimeSecs = c.days * daySeconds
		must(t, k.AddUserId(strings.Repeat("a", 9-i), "", "", config))
		expect(t, text, parseKeys(t, k.public(t)), day(50), c.want)
		expect(t, text, parseKeys(t, stale, k.public(t)), day(50), c.want)
	}
}

func TestRenewingAKeyKeepsThePastVerdict(t *testing.T) {
	k := newPGP(t, nil)
	k.addSubkey(t, 365*daySeconds)
	text := unsigned + entry(".", pgp, k.sign(t, unsigned, func(s *packet.Signature) { s.SigLifetimeSecs = new(uint32(30 * daySeconds)) }))
	k.restate(t, 400, func(*packet.Signature) {})
	keys := parseKeys(t, k.public(t))
	expect(t, text, keys, day(2), "ignored: subkey expired") // the clock is behind
	b, err := textar.Parse([]byte(text), 10)
	must(t, err)
	for accepted, want := range map[int]verify.Status{2: verify.Good, 400: verify.Ignored} {
		if got := verify.Recheck(b, keys, day(accepted)).Signatures[0]; got.Status != want {
			t.Errorf("accepted on day %d: got %s, %s", accepted, got.Status, got.Reason)
		}
	}
}

func TestRevocationHoldsWhateverItsDateAndPlace(t *testing.T) {
	for _, reason := range []packet.ReasonForRevocation{packet.NoReason, packet.KeySuperseded, packet.KeyCompromised, packet.KeyRetired} {
		k := newPGP(t, nil)
		k.addSubkey(t, 0)
		stale, text := k.public(t), k.signed(t, unsigned)
		must(t, k.Revoke(reason, "", configOn(100)))
		revocation := serialize(t, k.Revocations[0].Packet)
		k.Subkeys = nil // the copy that tells of it lacks the subkey that signed
		appended := armored(t, openpgp.PublicKeyType, stale) + armored(t, openpgp.PublicKeyType, revocation)

		for _, listed := range [][]string{{stale, k.public(t)}, {k.public(t) + stale}, {appended}, {parseKeys(t, appended)[0].Text()}} {
			expect(t, text, parseKeys(t, listed...), day(2), "ignored: the key is revoked")
		}
		if _, err := verify.ParseKeys([]byte(newPGP(t, nil).public(t) + revocation)); err == nil {
			t.Error("a revocation that fits no key was dropped in silence")
		}
	}
}

func TestSubkeys(t *testing.T) {
	k := newPGP(t, nil)
	text := k.signed(t, unsigned)
	subkey := k.addSubkey(t, 10*daySeconds)
	text = k.signed(t, text)
	stale := k.public(t)
	keys := parseKeys(t, stale)

	r, _ := expect(t, text, keys, day(2), "good", "good")
	wantSigners(t, r.BundleSigners(nil), keys[0])
	expect(t, text, keys, day(11), "good", "ignored: subkey expired")

	must(t, subkey.Revoke(packet.KeySuperseded, "", configOn(5)))
	expect(t, text, parseKeys(t, stale, k.public(t)), day(2), "good", "ignored: subkey is revoked")
}

func TestSubkeyRevocationIsNeverPassedOver(t *testing.T) {
	k := newPGP(t, nil)
	withoutIt := k.public(t)
	k.addSubkey(t, 0)
	text := k.signed(t, unsigned)
	k.addSubkey(t, 0)
	text = k.signed(t, text)
	public := k.public(t)
	must(t, k.Subkeys[1].Revoke(packet.KeyCompromised, "", configOn(5)))
	revocation := serialize(t, k.Subkeys[1].Revocations[0].Packet)
	unknownSubkey := serialize(t, &packet.OpaquePacket{Tag: 14, Contents: []byte{4, 0, 0, 0, 0, 99}})

	for _, file := range []string{
		public + revocation, revocation + public, public + newPGP(t, nil).public(t) + revocation,
		public + unknownSubkey + revocation, parseKeys(t, public+revocation)[0].Text(),
	} {
		expect(t, text, parseKeys(t, file), day(2), "ignored: subkey is revoked", "good")
	}
	parseKeys(t, withoutIt+unknownSubkey+revocation)

	signature := func(contents ...byte) string { return serialize(t, &packet.OpaquePacket{Tag: 2, Contents: contents}) }
	for name, c := range map[string]struct{ file, want string }{
		"of another subkey": {withoutIt + revocation, "fits none"},
		"RIPEMD-160":        {public + signature(4, 0x28, 22, 3, 0, 0), "not supported"},
		"version 3":         {public + signature(3, 5, 0x28), "not supported"},
	} {
		if _, err := verify.ParseKeys([]byte(c.file)); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %v, want %q", name, err, c.want)
		}
	}
}

// adopt binds another key's subkey to k, with or without that subkey's consent.
func (k *pgpKey) adopt(t *testing.T, subkey *packet.PrivateKey, consent bool) {
	t.Helper()
	signature := func(kind packet.SignatureType) *packet.Signature {
		return &packet.Signature{Version: 4, SigType: kind, PubKeyAlgo: packet.PubKeyAlgoEdDSA, Hash: crypto.SHA256, CreationTime: day(0)}
	}
	binding := signature(packet.SigTypeSubkeyBinding)
	binding.FlagsValid, binding.FlagSign = true, true
	if consent {
		binding.EmbeddedSignature = signature(packet.SigTypePrimaryKeyBinding)
		must(t, binding.EmbeddedSignature.CrossSignKey(&subkey.PublicKey, k.PrimaryKey, subkey, nil))
	}
	must(t, binding.SignKey(&subkey.PublicKey, k.PrivateKey, nil))
	k.Subkeys = append(k.Subkeys, openpgp.Subkey{
		Primary: k.Entity, PublicKey: &subkey.PublicKey, Bindings: []*packet.VerifiableSignature{packet.NewVerifiableSig(binding)},
	})
}

func TestAdoptedSubkeyGivesTheAdopterNothing(t *testing.T) {
	owner, thief := newPGP(t, nil), newPGP(t, nil)
	thief.adopt(t, owner.addSubkey(t, 0).PrivateKey, false)
	keys, text := parseKeys(t, thief.public(t), owner.public(t)), owner.signed(t, unsigned)

	expect(t, text, keys[:1], day(2), "ignored: not validly bound")
	r, _ := expect(t, thief.signed(t, text), keys, day(2), "good", "good")
	wantSigners(t, r.BundleSigners(nil), keys[1], keys[0])
}

func TestKeysThatShareASubkeyCountOnce(t *testing.T) {
	a, b := newPGP(t, nil), newPGP(t, nil)
	a.adopt(t, b.addSubkey(t, 0).PrivateKey, true)
	keys := parseKeys(t, a.public(t), b.public(t))

	r, _ := expect(t, b.signed(t, b.signed(t, unsigned)), keys, day(2), "good", "good")
	wantSigners(t, r.BundleSigners(nil), keys[0])

	// The subkey is taken for a's, so b alone could be both signers.
	text := b.signed(t, unsigned)
	b.signer = b.PrivateKey
	r, _ = expect(t, b.signed(t, text), keys, day(2), "good", "ignored: shares a subkey")
	wantSigners(t, r.BundleSigners(nil), keys[0])
}

func TestStaleListingHidesNoSharedSubkey(t *testing.T) {
	a, b := newPGP(t, nil), newPGP(t, nil)
	stale := a.public(t)
	b.adopt(t, a.addSubkey(t, 0).PrivateKey, true)
	text := a.signed(t, unsigned)
	a.signer = a.PrivateKey
	expect(t, a.signed(t, text), parseKeys(t, b.public(t), stale, a.public(t)), day(2), "good", "ignored: shares a subkey")
}

func TestSubkeysLentToTwoKeysCountOnce(t *testing.T) {
	lender, a, b := newPGP(t, nil), newPGP(t, nil), newPGP(t, nil)
	a.adopt(t, lender.addSubkey(t, 0).PrivateKey, true)
	text := lender.signed(t, unsigned)
	b.adopt(t, lender.addSubkey(t, 0).PrivateKey, true)
	expect(t, lender.signed(t, text), parseKeys(t, a.public(t), b.public(t), lender.public(t)), day(2), "good", "ignored: shares a subkey")
}

func TestFingerprintNamesTheKeyPair(t *testing.T) {
	k := newPGP(t, nil)
	asSignify := base64.StdEncoding.EncodeToString(slices.Concat([]byte("Ed12345678"), k.PrimaryKey.PublicKey.(*eddsa.PublicKey).X))
	if keys := parseKeys(t, k.public(t), asSignify); keys[0].Fingerprint() != keys[1].Fingerprint() {
		t.Error("one Ed25519 key has two fingerprints, as OpenPGP and as signify")
	}

	for _, algorithm := range []packet.PublicKeyAlgorithm{packet.PubKeyAlgoEdDSA, packet.PubKeyAlgoECDSA, packet.PubKeyAlgoRSA} {
		choose := func(c *packet.Config) {
			if c.Algorithm, c.RSABits = algorithm, 1024; algorithm == packet.PubKeyAlgoECDSA {
				c.Curve = packet.CurveNistP256
			}
		}
		k := newPGP(t, choose)
		redated := packet.NewSignerPrivateKey(day(-5), k.PrivateKey.PrivateKey)
		twin := &openpgp.Entity{PrimaryKey: &redated.PublicKey, PrivateKey: redated, Identities: map[string]*openpgp.Identity{}}
		must(t, twin.AddUserId("Twin", "", "", configOn(0)))
		keys := parseKeys(t, k.public(t), serialize(t, twin), newPGP(t, choose).public(t))
		if keys[0].ID() == keys[1].ID() || keys[0].Fingerprint() != keys[1].Fingerprint() || keys[0].Fingerprint() == keys[2].Fingerprint() {
			t.Errorf("algorithm %d: the fingerprint does not follow the key pair", algorithm)
		}
	}
}

func TestSeveralPacketsInOneEntry(t *testing.T) {
	a, b, stranger := newPGP(t, nil), newPGP(t, nil), newPGP(t, nil)
	keys := parseKeys(t, a.public(t)+b.public(t))
	byA, byB, forged := a.sign(t, unsigned, nil), b.sign(t, unsigned, nil), b.sign(t, "other", nil)
	with := func(signature string) string { return unsigned + entry(".", pgp, signature) }

	r, _ := expect(t, with(stranger.sign(t, unsigned, nil)+byA+byA+byB), keys, day(2), "ignored", "good", "good", "good")
	wantSigners(t, r.BundleSigners(nil), keys...)
	expect(t, with(armored(t, "PGP SIGNATURE", byA)+armored(t, "PGP SIGNATURE", byB)), keys, day(2), "good", "good")
	expect(t, with(byA+forged), keys, day(2), "good", "bad")
	expect(t, with(strings.Repeat(forged, 8)), keys, day(2), "bad")
	expect(t, with(strings.Repeat(byA, 9)), keys, day(2), "malformed: more than 8")
	expect(t, with(strings.Repeat(byA, 3000)), keys, day(2), "malformed: larger")
	expect(t, with(byA[:len(byA)-1]), keys, day(2), "malformed: cut short")
	expect(t, with(a.public(t)), keys, day(2), "malformed: not a detached signature")
	expect(t, with(armored(t, "PGP MESSAGE", byA)), keys, day(2), "malformed: not a PGP SIGNATURE")
	expect(t, with(armored(t, "PGP SIGNATURE", byA)[:80]), keys, day(2), "malformed: cut short")
	expect(t, with("prose"), keys, day(2), "malformed: no OpenPGP signature")
}

func TestNestedSignaturesCostLittle(t *testing.T) {
	nested, key := testsign.NestedOpenPGP(), newPGP(t, nil).public(t)
	for _, file := range []string{key + nested, key + serialize(t, &packet.OpaquePacket{Tag: 11, Contents: []byte("b\x00date" + nested)})} {
		var err error
		if n := testenv.Allocated(func() { _, err = verify.ParseKeys([]byte(file)) }); n > 2<<20 || err == nil {
			t.Errorf("in a key file: allocated %d bytes, and got %v", n, err)
		}
	}
	if _, err := verify.ParseKeys([]byte(key + nested)); !strings.Contains(fmt.Sprint(err), "damaged") {
		t.Errorf("got %v", err)
	}
	text := unsigned + entry(".", pgp, nested)
	if n := testenv.Allocated(func() { expect(t, text, nil, day(2), "ignored: embedded") }); n > 2<<20 {
		t.Errorf("allocated %d bytes", n)
	}
}
