// Package sealnote remembers what a sealed file was made from, so that seal can
// leave it alone when nothing has changed.
//
// Encryption gives other bytes each time, and the author may have no key to open
// the file. A digest of the content in or beside the file would let its readers
// test guesses of a secret. So the digest is a private note in the user's cache
// folder, and the sealed file itself is an ordinary one.
package sealnote

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/textaragent/textar-agent/internal/format/envelope"
)

// Keep notes that sealed was made from bundle with opt.
func Keep(sealed, bundle []byte, opt envelope.SealOptions) error {
	sum := sha256.Sum256(sealed)
	note, err := notePath(sum[:])
	if err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(note), 0o700); err != nil {
		return err
	}
	return os.WriteFile(note, []byte(inputDigest(bundle, opt)), 0o600)
}

// Matches reports whether the file at path was made from bundle with opt. A note
// that is missing or damaged only means that it does not.
func Matches(path string, bundle []byte, opt envelope.SealOptions) bool {
	f, err := os.Open(path)
	if err != nil {
		return false
	}
	defer f.Close()
	h := sha256.New()
	if _, err := io.Copy(h, f); err != nil {
		return false
	}
	note, err := notePath(h.Sum(nil))
	if err != nil {
		return false
	}
	text, err := os.ReadFile(note)
	return err == nil && string(text) == inputDigest(bundle, opt)
}

// notePath names a note after the sealed bytes, so that it still holds when the
// file has moved, and never holds for a file that has changed.
func notePath(sealedDigest []byte) (string, error) {
	cache, err := os.UserCacheDir()
	return filepath.Join(cache, "textar-agent", "sealed", hex.EncodeToString(sealedDigest)), err
}

func inputDigest(bundle []byte, opt envelope.SealOptions) string {
	h := sha256.New()
	fmt.Fprintf(h, "gzip %t, armor %t, to %q\n", opt.Gzip, opt.Armor, opt.Recipients)
	h.Write(bundle)
	return hex.EncodeToString(h.Sum(nil)) + "\n"
}
