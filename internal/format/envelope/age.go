package envelope

import (
	"bufio"
	"bytes"
	"errors"
	"io"

	"filippo.io/age"
	agearmor "filippo.io/age/armor"
)

const passphraseHint = "it needs a passphrase, which nobody can type at boot; encrypt it to a public key"

func openArmoredAge(u *unwrapper, r *bufio.Reader) (io.Reader, error) {
	return openAge(u, bufio.NewReader(agearmor.NewReader(tidyArmor(r))))
}

func openAge(u *unwrapper, r *bufio.Reader) (io.Reader, error) {
	u.certain, u.sealed = len(u.stack)+1, true
	if head, _ := r.Peek(64); bytes.Contains(head, []byte("\n-> scrypt ")) {
		return nil, noKey(passphraseHint)
	}
	u.keys.load()
	if len(u.keys.age) == 0 {
		return nil, u.keys.noMatch("age or SSH")
	}
	plain, err := age.Decrypt(r, u.keys.age...)
	if _, ok := errors.AsType[*age.NoIdentityMatchError](err); ok {
		return nil, u.keys.noMatch("age or SSH")
	}
	return plain, err
}
