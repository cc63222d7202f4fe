package envelope

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"os"
	"slices"
	"strings"
	"time"

	"filippo.io/age"
	"filippo.io/age/agessh"
	openpgp "github.com/ProtonMail/go-crypto/openpgp/v2"
	"golang.org/x/crypto/ssh"

	"github.com/textaragent/textar-agent/internal/text/savedtext"
)

// MaxKeySize is how much of a file of secret keys is read.
const MaxKeySize = 1 << 20

type unavailableError struct{}

func (unavailableError) Error() string        { return "the key could not be fetched" }
func (unavailableError) Is(target error) bool { return target == ErrNoKey }

// keyring holds the secret keys that may open a bundle.
type keyring struct {
	files  []string
	loaded bool

	age     []age.Identity
	openPGP openpgp.EntityList
	// One bad file must not keep another from opening the bundle, so these are
	// only reported when none does.
	problems []error
	// missed says that a layer needs a key which is not here.
	missed bool
}

// openWith opens data with the key files. While a key is missing, it takes one more
// of the fetched ones and starts again, since fetching may be slow or cost money.
func (u *unwrapper) openWith(fetched iter.Seq2[[]byte, error], data []byte) (io.Reader, error) {
	r, err := u.open(data)
	if !u.keys.missed || fetched == nil {
		return r, err
	}
	for key, problem := range fetched {
		if problem == nil {
			problem = u.keys.add(key)
		}
		if problem != nil {
			u.keys.problems = append(u.keys.problems, problem)
		}
		u.keys.missed = false
		r, err = u.open(data)
		if !u.keys.missed {
			break
		}
	}
	return r, err
}

// CheckKey says why data is not a secret key that can open a bundle, and quotes none of it.
func CheckKey(data []byte) error { return new(keyring).add(data) }

func (k *keyring) load() {
	if k.loaded {
		return
	}
	k.loaded = true
	for _, name := range k.files {
		data, err := ReadKeyFile(name)
		if err == nil {
			err = k.add(data)
		}
		if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
			err = pathErr.Err
		}
		if err != nil {
			k.problems = append(k.problems, fmt.Errorf("%s: %w", name, err))
		}
	}
}

// ReadKeyFile returns a file, up to [MaxKeySize].
func ReadKeyFile(name string) ([]byte, error) {
	f, err := os.Open(name)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return io.ReadAll(io.LimitReader(f, MaxKeySize))
}

func (k *keyring) add(data []byte) error {
	locked := errors.New("the key has a passphrase; remove it")
	text := keyText(data)
	switch {
	case isOpenPGPKey(data, text):
		entities, err := readOpenPGPKeys(data, text)
		if err != nil {
			return err
		}
		k.openPGP = append(k.openPGP, entities...)
		for _, e := range entities {
			if e.PrivateKey == nil {
				return errors.New("this is a public key; give the secret one")
			}
			if e.PrivateKey.Encrypted || slices.ContainsFunc(e.Subkeys, func(s openpgp.Subkey) bool { return s.PrivateKey != nil && s.PrivateKey.Encrypted }) {
				return locked
			}
			if len(e.DecryptionKeys(0, time.Time{}, nil)) == 0 {
				return errors.New("the key cannot decrypt: it is for signing only, or its subkey is X448 in GnuPG's version 5 format, which is not supported")
			}
		}
	case strings.Contains(text, "PRIVATE KEY-----"):
		id, err := agessh.ParseIdentity([]byte(text))
		if _, ok := errors.AsType[*ssh.PassphraseMissingError](err); ok {
			return locked
		} else if err != nil {
			return errors.New("not an Ed25519 or RSA SSH key")
		}
		k.age = append(k.age, id)
	default:
		ids, err := age.ParseIdentities(strings.NewReader(text))
		if err != nil {
			return errors.New("not an age identity, or an SSH or OpenPGP secret key")
		}
		k.age = append(k.age, ids...)
	}
	return nil
}

func noKey(why string) error { return fmt.Errorf("%w: %s", ErrNoKey, why) }

func (k *keyring) noMatch(kind string) error {
	k.missed = true
	err := noKey("list the " + kind + " secret key that it was encrypted to under decrypt in the policy")
	if len(k.problems) == 0 {
		return err
	}
	problems := k.problems[0]
	for _, next := range k.problems[1:] {
		problems = fmt.Errorf("%w; %w", problems, next)
	}
	if errors.Is(problems, ErrKeyUnavailable) {
		return fmt.Errorf("the bundle is encrypted, and cannot be opened for now: %w", problems)
	}
	return fmt.Errorf("%w (%w)", err, problems)
}

// keyText returns a key file as clean UTF-8 lines, however it was saved.
func keyText(data []byte) string {
	var text strings.Builder
	for line := range bytes.Lines(savedtext.UTF8(data)) {
		text.Write(bytes.Trim(line, padding))
		text.WriteByte('\n')
	}
	return text.String()
}

const openPGPArmor = "-----BEGIN PGP "

func isBinaryOpenPGPKey(data []byte) bool {
	tag, _ := firstPacket(data)
	return tag == tagSecretKey || tag == tagPublicKey
}

func isOpenPGPKey(data []byte, text string) bool {
	return isBinaryOpenPGPKey(data) || strings.Contains(text, openPGPArmor)
}

func readOpenPGPKeys(data []byte, text string) (openpgp.EntityList, error) {
	bad := errors.New("the OpenPGP key is damaged, or is in GnuPG's version 5 format (Ed448, X448), which is not supported; export a Curve25519 or RSA key")
	if isBinaryOpenPGPKey(data) {
		entities, err := openpgp.ReadKeyRing(bytes.NewReader(data))
		if err != nil || len(entities) == 0 {
			return nil, bad
		}
		return entities, nil
	}
	// The library reads one block, and a file may hold several exports.
	var all openpgp.EntityList
	for _, block := range strings.Split(text, openPGPArmor)[1:] {
		entities, err := openpgp.ReadArmoredKeyRing(strings.NewReader(openPGPArmor + block))
		if err != nil || len(entities) == 0 {
			return nil, bad
		}
		all = append(all, entities...)
	}
	return all, nil
}
