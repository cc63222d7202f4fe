//go:build linux

package state

import (
	"bytes"
	"encoding/json/jsontext"
	"encoding/json/v2"
	"maps"
	"path/filepath"
)

// maxRecent is how many assets the state holds itself. More would slow each reading of it.
const maxRecent = 200

// Made is the record of what the boots and updates of this machine have made: files,
// accounts, SSH keys and the like. An update prunes nothing that is not on it.
type Made struct {
	// File is the digest of the attachment that holds most of a long record.
	File string `json:"file,omitempty"`
	// Recent holds the changes since that was written.
	Recent Assets `json:"recent,omitempty"`
}

// Assets holds assets by their kind and name, with a space between the two.
type Assets map[string]Asset

// An Asset is one thing that a bundle has asked for.
type Asset struct {
	Origin Origin `json:"origin,omitempty"`
	// Detail is what it takes to tell later whether the thing has changed.
	Detail string `json:"detail,omitempty"`
	// Pruned says that an update has set out to remove it. It stays on record until it is seen to be gone.
	Pruned bool `json:"pruned,omitempty"`
}

// Origin says who first made an asset.
type Origin string

// The origins. An asset with none is taken off the record.
const (
	OfBundle Origin = "bundle"
	OfImage  Origin = "image" // it was there before a bundle asked for it
	Unproven Origin = "unknown"
	// OfUpdate is no thing, but something to do if the update is taken back.
	OfUpdate Origin = "update"
)

// Add changes the record.
func (m *Made) Add(changes Assets) {
	if m.Recent == nil && len(changes) > 0 {
		m.Recent = make(Assets, len(changes))
	}
	maps.Copy(m.Recent, changes)
}

// Read returns all that is on record in a state directory.
func (m *Made) Read(dir string) (Assets, error) {
	all := Assets{}
	if m.File != "" {
		data, err := readAttachment(dir, madePrefix, m.File)
		if err != nil {
			return nil, err
		}
		// Each update reads this, so the map is given its room at once and the text gets one pass.
		all = make(Assets, bytes.Count(data, []byte("}"))+len(m.Recent))
		if err := json.Unmarshal(data, &all, jsontext.AllowDuplicateNames(true)); err != nil {
			return nil, damaged(filepath.Join(dir, madePrefix+m.File), err)
		}
	}
	for name, asset := range m.Recent {
		all[name] = asset
		if asset.Origin == "" {
			delete(all, name)
		}
	}
	return all, nil
}

// fold moves a long list of recent changes out of the state. If that fails, they stay there.
func (m *Made) fold(d *Dir) {
	if d == nil || len(m.Recent) <= maxRecent {
		return
	}
	all, err := m.Read(d.Path())
	if err != nil {
		return
	}
	data, _ := json.Marshal(all, json.Deterministic(true), jsontext.AllowInvalidUTF8(true), jsontext.AllowDuplicateNames(true)) // strings always can be
	if digest := Digest(data); d.attach(madePrefix+digest, data) == nil {
		*m = Made{File: digest}
	}
}
