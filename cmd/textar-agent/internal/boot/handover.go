//go:build linux

package boot

import (
	"encoding/json"
	"errors"
	"os"
	"path/filepath"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source"
	"github.com/textaragent/textar-agent/internal/state"
)

const (
	// handoverDir is private to root, since the bundle may hold secrets.
	handoverDir  = "run/textar-agent/handover"
	handoverFile = "boot.json"
	bundleFile   = "bundle"
)

// handover is what the network stage tells the rest of the boot, so that nothing
// is fetched or run twice. The bundle is checked again in full.
type handover struct {
	// BootID and Stored, the digest of the stored bundle, say under what it was learnt.
	BootID, Stored string
	// Found is the sources' answer, if the network stage got a sure one.
	Found *finding
	// Staged is the digest of the bundle whose network stage has run.
	Staged string
	// First says that this is the instance's first boot.
	First bool
	// Instance holds the Described parts of the platform's data.
	Instance  source.Instance
	Described source.Parts
	// NetworkSet says that the network stage has seen to platform.network.
	NetworkSet bool
	Warnings   []string
}

func (b *Boot) handOver() error {
	dir, err := b.root.HostPath(handoverDir)
	if err != nil {
		return err
	}
	h := b.handover
	h.BootID, h.Instance.Network, h.Described = state.BootID(), nil, h.Described&^source.Network
	h.Stored = b.storedDigest()
	text, err := json.Marshal(h)
	if err != nil {
		return err
	}
	if err := errors.Join(os.RemoveAll(dir), os.MkdirAll(filepath.Dir(dir), 0o755), os.Mkdir(dir, 0o700)); err != nil {
		return err
	}
	var bundle []byte
	if h.Found != nil {
		bundle = h.Found.data
	}
	// If /run has no room for the bundle, the rest of the boot fetches it again.
	if err := os.WriteFile(filepath.Join(dir, bundleFile), bundle, 0o600); err != nil {
		return errors.Join(err, os.RemoveAll(dir))
	}
	return os.WriteFile(filepath.Join(dir, handoverFile), text, 0o600)
}

// takeOver reads what this boot's network stage has left, if anything, and removes it.
func (b *Boot) takeOver() {
	dir, err := b.root.HostPath(handoverDir)
	if err != nil || b.DryRun {
		return
	}
	text, err := os.ReadFile(filepath.Join(dir, handoverFile))
	if err != nil {
		return
	}
	defer os.RemoveAll(dir)
	var h handover
	bundle, err := os.ReadFile(filepath.Join(dir, bundleFile))
	if err != nil || json.Unmarshal(text, &h) != nil || h.BootID != state.BootID() {
		return
	}
	// A mount may have brought in another state, against which the finding was never judged.
	if h.Stored != b.storedDigest() {
		return
	}
	if h.Found != nil && len(bundle) > 0 {
		h.Found.data = bundle
	}
	b.handover = h
}

// storedDigest names the stored bundle, or is empty if there is none that can be read.
func (b *Boot) storedDigest() string {
	if stored, err := state.ReadBoot(b.stateDir); err == nil && stored != nil {
		return stored.Bundle
	}
	return ""
}
