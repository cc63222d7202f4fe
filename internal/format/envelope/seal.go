package envelope

import (
	"compress/gzip"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"filippo.io/age"
	"filippo.io/age/agessh"
	agearmor "filippo.io/age/armor"
	pgparmor "github.com/ProtonMail/go-crypto/openpgp/armor"
	"github.com/ProtonMail/go-crypto/openpgp/packet"
	openpgp "github.com/ProtonMail/go-crypto/openpgp/v2"

	"github.com/textaragent/textar-agent/verify"
)

var errMixed = errors.New("OpenPGP recipients cannot be mixed with age or SSH ones; seal a copy for each kind")

// SealOptions say which layers Seal adds.
type SealOptions struct {
	Gzip bool
	// Armor makes the result text: age's or OpenPGP's armor, or with no
	// recipients one line of base64.
	Armor bool
	// Recipients are each the text of an age recipient or an SSH public key, a
	// file of those, or a file of OpenPGP public keys. OpenPGP does not mix
	// with the others.
	Recipients [][]byte
}

// Seal writes bundle to w: compressed, then encrypted, then armored. It writes
// nothing if a recipient is bad. Without encryption the same bundle always
// gives the same bytes.
func Seal(w io.Writer, bundle []byte, opt SealOptions) error {
	var to recipients
	for i, data := range opt.Recipients {
		if err := to.add(data); err != nil {
			return fmt.Errorf("recipient %d: %w", i+1, err)
		}
	}
	if len(to.age) > 0 && len(to.openPGP) > 0 {
		return errMixed
	}
	var open []io.WriteCloser
	out := w
	for _, wrap := range to.layers(opt) {
		inner, err := wrap(out)
		if err != nil {
			return fmt.Errorf("sealing: %w", err)
		}
		open, out = append(open, inner), inner
	}
	_, err := out.Write(bundle)
	for _, c := range slices.Backward(open) {
		if err == nil {
			err = c.Close()
		}
	}
	if err == nil && opt.Armor && len(to.age) == 0 { // age ends its own last line
		_, err = io.WriteString(w, "\n")
	}
	return err
}

type recipients struct {
	age     []age.Recipient
	openPGP []*openpgp.Entity
}

// layers returns the constructors of the writers to stack, outermost first.
func (to *recipients) layers(opt SealOptions) (list []func(io.Writer) (io.WriteCloser, error)) {
	if opt.Armor {
		list = append(list, to.armor)
	}
	if len(opt.Recipients) > 0 {
		list = append(list, to.encrypt)
	}
	if opt.Gzip {
		list = append(list, func(w io.Writer) (io.WriteCloser, error) { return gzip.NewWriterLevel(w, gzip.BestCompression) })
	}
	return list
}

func (to *recipients) armor(w io.Writer) (io.WriteCloser, error) {
	switch {
	case len(to.age) > 0:
		return agearmor.NewWriter(w), nil
	case len(to.openPGP) > 0:
		return pgparmor.Encode(w, openpgp.MessageType, nil)
	}
	return base64.NewEncoder(base64.StdEncoding, w), nil
}

func (to *recipients) encrypt(w io.Writer) (io.WriteCloser, error) {
	if len(to.age) > 0 {
		return age.Encrypt(w, to.age...)
	}
	return openpgp.Encrypt(w, to.openPGP, nil, nil, nil, &packet.Config{DefaultCipher: packet.CipherAES256})
}

func (to *recipients) add(data []byte) error {
	text := keyText(data)
	if tag, _ := firstPacket(data); tag == tagSecretKey || strings.Contains(text, "AGE-SECRET-KEY-") ||
		strings.Contains(text, "PRIVATE KEY-----") || strings.Contains(text, "PRIVATE KEY BLOCK-----") {
		return errors.New("this is a secret key; give the public one")
	}
	if isOpenPGPKey(data, text) {
		return to.addOpenPGP(data, text)
	}
	before := len(to.age)
	for i, line := range strings.Split(text, "\n") {
		if line == "" || line[0] == '#' {
			continue
		}
		list := parseAgeRecipient(line)
		if list == nil {
			return fmt.Errorf("line %d is not an age recipient (age1...), an Ed25519 or RSA SSH public key, or an OpenPGP public key", i+1)
		}
		to.age = append(to.age, list...)
	}
	if len(to.age) == before {
		return errors.New("it holds no public key")
	}
	return nil
}

func parseAgeRecipient(line string) []age.Recipient {
	if list, err := age.ParseRecipients(strings.NewReader(line)); err == nil {
		return list
	}
	if r, err := agessh.ParseRecipient(line); err == nil {
		return []age.Recipient{r}
	}
	return nil
}

// addOpenPGP reads the file as a policy's is read. The library alone would skip
// a key that it cannot read, and a revocation that was appended.
func (to *recipients) addOpenPGP(data []byte, text string) error {
	for line := range strings.SplitSeq(text, "\n") {
		if parseAgeRecipient(line) != nil {
			return errMixed
		}
	}
	keys, err := verify.ParseKeys(data)
	if err != nil {
		return err
	}
	for _, key := range keys {
		entities, err := openpgp.ReadArmoredKeyRing(strings.NewReader(key.Text()))
		if err != nil || len(entities) != 1 {
			return fmt.Errorf("the %s key %s cannot encrypt; remove it from the file", key.Kind(), key.ID())
		}
		if _, ok := entities[0].EncryptionKey(time.Now(), nil); !ok {
			return fmt.Errorf("the OpenPGP key %X cannot encrypt: it is expired, revoked, weak, for signing only, or X448 in GnuPG's version 5 format; add a cv25519 or RSA encryption subkey", entities[0].PrimaryKey.Fingerprint)
		}
		to.openPGP = append(to.openPGP, entities[0])
	}
	return nil
}
