//go:build linux

package state

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"
)

const (
	bootName     = "boot.json"
	bundlePrefix = "bundle-"
)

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
func (b *Boot) ReadBundle(dir string) (data []byte, err error) {
	name := bundlePrefix + b.Bundle
	withState(dir, func(dir string) { data, err = os.ReadFile(filepath.Join(dir, name)) })
	if err == nil && Digest(data) != b.Bundle {
		err = errors.New("its content has changed")
	}
	if err != nil {
		return nil, damaged(filepath.Join(dir, name), err)
	}
	return data, nil
}

// SaveBoot replaces the boot record and, unless bundle is nil, the stored
// bundle. After a crash the record and its bundle are both old or both new.
func (d *Dir) SaveBoot(b *Boot, bundle []byte) error {
	b.Version = versionAtRest
	if bundle != nil {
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
	return r.removeAll(isBundleName, bundlePrefix+b.Bundle)
}

// removeStrayBundles removes what a crash in saveBoot has left, as a bundle may hold secrets.
func (r *replica) removeStrayBundles() error {
	var b Boot
	data, err := r.root.ReadFile(bootName)
	if err != nil || json.Unmarshal(data, &b) != nil || !isBundleName(bundlePrefix+b.Bundle) {
		return err // whoever mends a damaged record may need them
	}
	return r.removeAll(isBundleName, bundlePrefix+b.Bundle)
}

func isBundleName(name string) bool {
	return strings.HasPrefix(name, bundlePrefix) && len(name) == len(bundlePrefix)+2*sha256.Size
}

// ForgetBoot removes the boot record and the stored bundle.
func (d *Dir) ForgetBoot() error { return d.each((*replica).forgetBoot) }

func (r *replica) forgetBoot() error {
	err := r.root.Remove(bootName)
	if err == nil || errors.Is(err, fs.ErrNotExist) {
		err = r.removeAll(isBundleName, "")
	}
	if err != nil {
		return fmt.Errorf("remove the stored bundle from %s: %w", r.path, err)
	}
	return nil
}
