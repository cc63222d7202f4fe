//go:build linux

package state

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"time"
)

const bootName = "boot.json"

// Boot is the record of the bundle that boots run.
type Boot struct {
	Version    int    `json:"version"`
	Source     string `json:"source"` // how to find it again
	SourceName string `json:"source_name"`
	Instance   string `json:"instance,omitempty"`
	// SourceID is the source's own id for the instance, where that is not Instance
	// because the policy has changed sources since the instance began.
	SourceID string `json:"source_id,omitempty"`
	UUID     string `json:"dmi_uuid,omitempty"`
	// Bundle is the SHA-256 of the bundle as received, and names its file.
	Bundle   string    `json:"bundle"`
	Accepted time.Time `json:"accepted"`
	// Limited is set when it rests on keys with paths or types.
	Limited bool `json:"limited,omitempty"`
	// Network is set when it has actions for the network stage of every boot.
	Network bool `json:"network,omitempty"`
	// Claims are the bundle's. They hold even at a boot that cannot run it.
	Claims Claims `json:"claims,omitzero"`

	// Offered is the last user-data of Source that the machine has dealt with, and OfferedDate
	// is its bundle's date. After an update from elsewhere or a rollback, that is not Bundle.
	Offered     Offer     `json:"offered,omitzero"`
	OfferedDate time.Time `json:"offered_date,omitzero"`
	// From names where an update found the bundle.
	From string `json:"from,omitempty"`
	// Updated is set if the bundle came as an update, and is when that began. Prune is then
	// as the update was asked for, and Previous is the record that it replaced, if there was one.
	Updated  time.Time `json:"updated,omitzero"`
	Prune    bool      `json:"prune,omitempty"`
	Previous *Boot     `json:"previous,omitempty"`
}

// attachments returns the names of the files that the record needs.
func (b *Boot) attachments() []string {
	if b == nil {
		return nil
	}
	return append(b.Previous.attachments(), bundlePrefix+b.Bundle)
}

// Digest returns the name by which the state knows some bytes.
func Digest(data []byte) string {
	sum := sha256.Sum256(data)
	return hex.EncodeToString(sum[:])
}

// ReadBoot returns the boot record in dir, or nil if no bundle was accepted yet.
func ReadBoot(dir string) (b *Boot, err error) {
	withState(dir, func(dir string) { b, err = readBoot(dir) })
	return b, err
}

func readBoot(dir string) (*Boot, error) {
	b := &Boot{}
	if found, err := readJSON(dir, bootName, b); !found {
		return nil, err
	}
	if digest, err := hex.DecodeString(b.Bundle); err != nil || len(digest) != sha256.Size {
		return nil, damaged(filepath.Join(dir, bootName), errors.New("it names no bundle"))
	}
	return b, nil
}

// ReadBundle returns the stored bundle, as it was received.
func (b *Boot) ReadBundle(dir string) ([]byte, error) {
	return readAttachment(dir, bundlePrefix, b.Bundle)
}

// SaveBoot replaces the boot record and, unless bundle is nil, the stored
// bundle. After a crash the record and its bundle are both old or both new.
// A record that names no bundle yet gets the digest of this one.
func (d *Dir) SaveBoot(b *Boot, bundle []byte) error {
	b.Version = versionAtRest
	if bundle != nil && b.Bundle == "" {
		b.Bundle = Digest(bundle)
	}
	return d.each(func(r *replica) error { return r.saveBoot(b, bundle) })
}

func (r *replica) saveBoot(b *Boot, bundle []byte) error {
	if bundle != nil {
		if err := r.writeFile(bundlePrefix+b.Bundle, bundle); err != nil {
			return err
		}
	}
	if err := writeJSON(r, bootName, b); err != nil {
		return err
	}
	return r.removeAll(isBundleName, b.attachments()...)
}

// removeStrayBundles removes what a crash in saveBoot has left, as a bundle may hold secrets.
func (r *replica) removeStrayBundles() error {
	var b Boot
	data, err := r.root.ReadFile(bootName)
	if err != nil || json.Unmarshal(data, &b) != nil || !isBundleName(bundlePrefix+b.Bundle) {
		return err // whoever mends a damaged record may need them
	}
	return r.removeAll(isBundleName, b.attachments()...)
}

// ForgetBoot removes the boot record and the stored bundle.
func (d *Dir) ForgetBoot() error { return d.each((*replica).forgetBoot) }

func (r *replica) forgetBoot() error {
	err := r.root.Remove(bootName)
	if err == nil || errors.Is(err, fs.ErrNotExist) {
		err = r.removeAll(isBundleName)
	}
	if err != nil {
		return fmt.Errorf("remove the stored bundle from %s: %w", r.path, err)
	}
	return nil
}
