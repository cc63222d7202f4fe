//go:build linux

package boot

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/boot/instance"
	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/boot/setup"
	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source"
	"github.com/textaragent/textar-agent/internal/files/rootfs"
	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/internal/text/vars"
)

const (
	// handoverDir is private to root, since the bundle may hold secrets.
	handoverDir  = "run/textar-agent/handover"
	handoverFile = "boot.json"
)

// A handover is what the network stage tells the rest of the boot, so that nothing
// is fetched or run twice. It holds what the sources said, and no decision: that
// is made again, and the bundle is checked again in full.
type handover struct {
	BootID  string
	Answers instance.Answers
	// Staged is the digest of the bundle whose network stage has run.
	Staged string
	// Description holds the Described parts of the platform's data.
	Description setup.Description
	Described   source.Parts
	// Values holds the platform's answer for each name that it was asked for.
	Values   map[string]vars.Given
	Warnings []string
}

func bundleFile(dir string, answer int) string {
	return filepath.Join(dir, fmt.Sprint("bundle-", answer))
}

// leave writes the handover for [takeOver].
func (h handover) leave(root *rootfs.Root) error {
	dir, err := root.HostPath(handoverDir)
	if err != nil {
		return err
	}
	h.BootID, h.Description.Network, h.Described = state.BootID(), nil, h.Described&^source.Network
	text, err := json.Marshal(h)
	err = errors.Join(err, os.RemoveAll(dir), os.MkdirAll(filepath.Dir(dir), 0o755), os.Mkdir(dir, 0o700))
	for i, answer := range h.Answers.All() {
		if err == nil && answer != nil {
			err = os.WriteFile(bundleFile(dir, i), answer.Bundle, 0o600)
		}
	}
	if err != nil { // if /run has no room for the bundle, the rest of the boot fetches it again
		return errors.Join(err, os.RemoveAll(dir))
	}
	return os.WriteFile(filepath.Join(dir, handoverFile), text, 0o600)
}

// takeOver reads what this boot's network stage has left, if anything, and removes it.
func takeOver(root *rootfs.Root) (h handover) {
	dir, err := root.HostPath(handoverDir)
	if err != nil {
		return handover{}
	}
	text, err := os.ReadFile(filepath.Join(dir, handoverFile))
	if err != nil {
		return handover{}
	}
	defer os.RemoveAll(dir)
	if json.Unmarshal(text, &h) != nil || h.BootID != state.BootID() {
		return handover{}
	}
	for i, answer := range h.Answers.All() {
		if answer == nil {
			continue
		}
		bundle, err := os.ReadFile(bundleFile(dir, i))
		if err != nil {
			return handover{}
		} else if len(bundle) > 0 {
			answer.Bundle = bundle
		}
	}
	return h
}
