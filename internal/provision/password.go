package provision

import (
	"fmt"
	"strings"

	"github.com/go-crypt/crypt/algorithm"
	"github.com/go-crypt/crypt/algorithm/scrypt"
	"github.com/go-crypt/crypt/algorithm/shacrypt"

	"github.com/textaragent/textar-agent/internal/host/accounts"
)

// A Password says what an account's field in /etc/shadow should come to.
type Password struct {
	Plain, Hash string
	// FirstHash is for an account that has no password.
	FirstHash    string
	Lock, Unlock bool
	// LockMark goes before the hash to lock it.
	LockMark string
}

// Sets reports whether a password is given.
func (p Password) Sets() bool { return p.Plain != "" || p.Hash != "" || p.FirstHash != "" }

// Digestible returns the password's share of an action's Input.
func (p Password) Digestible() string {
	return string(Input(p.Plain, p.Hash, p.FirstHash, fmt.Sprint(p.Lock, p.Unlock)))
}

// LockMark returns what locks a password and leaves key logins open. Without
// PAM, sshd takes the usual ! for a lock on the whole account.
func (r *Root) LockMark() string {
	config := r.SSHD()
	if config.Global().UsesPAM() || !config.Found && r.Exists("etc/pam.d") {
		return "!"
	}
	return "*"
}

// Apply brings the password into line, and runs nothing if it is already.
func (p Password) Apply(t Tools, name string, created bool) error {
	if !p.Sets() && !p.Lock && !p.Unlock && !created {
		return nil
	}
	field, err := shadowField(t, name)
	if err != nil {
		return err
	}
	if p.Plain != "" && !matches(strings.TrimLeft(field, "!*"), p.Plain) {
		// The root's own tool picks the hash that its system reads.
		if err := t.Feed(name+":"+p.Plain+"\n", "chpasswd"); err != nil {
			return err
		}
		if field, err = shadowField(t, name); err != nil {
			return err
		}
	}
	if want := p.settle(field, created); want != field {
		return t.Feed(name+":"+want+"\n", "chpasswd", "-e")
	}
	return nil
}

// settle returns what a field of /etc/shadow should become. A plain password
// has been hashed into it already.
func (p Password) settle(field string, created bool) string {
	hash, lock := strings.TrimLeft(field, "!*"), p.Lock
	// useradd leaves only exclamation marks, so this holds after a crash too.
	untouched := created || field != "" && strings.Trim(field, "!") == ""
	switch {
	case p.Hash != "":
		hash = p.Hash
	case p.Plain != "":
	case untouched, p.FirstHash != "" && !accounts.IsPassword(hash):
		hash, lock = p.FirstHash, !p.Unlock
	case !p.Lock && !p.Unlock:
		return field
	}
	switch {
	case hash == "" && field != "" && (field[0] == '*' || p.LockMark == "!"):
		return field
	case lock || hash == "": // an empty field would let anyone in
		return p.LockMark + strings.TrimLeft(hash, "!*")
	}
	return hash
}

func shadowField(t Tools, name string) (string, error) {
	for _, file := range []string{"etc/shadow", "etc/passwd"} {
		for _, f := range accounts.Records(t.Read(file), 2) {
			if f[0] == name && f[1] != "x" {
				return f[1], nil
			}
		}
	}
	return "", fmt.Errorf("the user %s is not in /etc/shadow; list it under users", name)
}

// matches reports whether hash is that of plain. Setting the same password
// again would change its salt. A scheme that is not known here never matches.
func matches(hash, plain string) bool {
	var decode func(string) (algorithm.Digest, error)
	switch {
	case strings.HasPrefix(hash, "$y$"):
		decode = scrypt.Decode
	case strings.HasPrefix(hash, "$5$"), strings.HasPrefix(hash, "$6$"):
		decode = shacrypt.Decode
	default:
		return false
	}
	digest, err := decode(hash)
	return err == nil && digest.Match(plain)
}
