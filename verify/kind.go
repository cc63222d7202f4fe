package verify

import "time"

// A kind is one format of keys and signatures. A new kind is a file that
// implements this interface, and a line in kinds.
type kind interface {
	// signatureType returns the media type of the entries that hold its signatures.
	signatureType() string
	// takeKeys reads the keys of this kind, and removes them from the file.
	takeKeys(file *keyFile) ([]*Key, error)
	// newChecker indexes the trusted keys of this kind, and passes over the others.
	newChecker(trusted []*Key, at clock) checker
}

// kinds returns every kind, in the order in which they read a key file. Those
// with blocks of base64 come first, as one line of a block can look like a key.
func kinds() []kind {
	return []kind{openPGPKind{}, sshKind{}, signifyKind{}}
}

// A publicKey is the part of a [Key] that only its kind understands.
type publicKey interface {
	// kindName returns the word for [Key.Kind].
	kindName() string
	// whyUnusable says why a signature made now would count for nothing. It
	// returns "" if one would count.
	whyUnusable(now time.Time) string
}

// A checker judges the signatures of one kind. It is safe for concurrent use.
type checker interface {
	// check returns a verdict on each signature in the content of one entry.
	check(content []byte, signed subject) []Signature
}

// A clock is the time at which signatures are judged.
type clock struct {
	now  time.Time
	past bool // now is known to be an earlier time, and not a machine's reading
}

// A keyFile is the part of a file of public keys that no kind has taken yet.
type keyFile struct {
	packets   []byte   // the binary OpenPGP packets that it starts with
	lines     []string // the text after them, without spaces at either end
	fromUTF16 bool
}
