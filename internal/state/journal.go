//go:build linux

package state

import (
	"bytes"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"maps"
	"strings"
)

const (
	journalPrefix = "journal-"
	journalIDSize = 12
)

// A Change is what a run adds to the state at one time. Any part may be missing.
type Change struct {
	// Record is the new record of the once-only action that Key names.
	Key    string  `json:"key,omitempty"`
	Record *Record `json:"record,omitempty"`
	// Report is the new report of the step at Index in the last run.
	Index  int   `json:"index,omitempty"`
	Report *Step `json:"report,omitempty"`
	// Staging is where a transaction is about to make temporary directories.
	Staging *Staging `json:"staging,omitempty"`
	// Committed is the key of a transaction that a boot has finished.
	Committed string `json:"committed,omitempty"`
	// JobRecords are those of a job of the policy's that has ended well.
	JobRecords map[string]string `json:"job_records,omitempty"`
	// Memory is added to [State.Memory].
	Memory map[string]string `json:"memory,omitempty"`
	// Made is what a transaction is about to make, and Kept holds what it is about to replace.
	Made Assets `json:"made,omitempty"`
	Kept *Kept  `json:"kept,omitempty"`
}

// A Journal keeps the state on the disk up to date during one run.
//
// The first flush saves the whole state, with whatever the caller has changed in
// it. From then on, only a [Change] reaches the disk before [Journal.End].
// Each later flush appends one line: the CRC-32 of the changes, and their JSON.
type Journal struct {
	dir     *Dir
	state   *State
	begun   bool
	pending []Change
}

// Journal returns a journal for a state that was read from the directory. With a nil
// directory, the journal keeps the state in memory only.
func (d *Dir) Journal(s *State) *Journal { return &Journal{dir: d, state: s} }

// Add makes a change to the state. The next flush puts it on the disk.
func (j *Journal) Add(c Change) {
	j.state.apply(c)
	j.pending = append(j.pending, c)
}

// Flush makes what was added durable.
func (j *Journal) Flush() error {
	var write func(*replica) error
	switch {
	case !j.begun:
		name := journalPrefix + rand.Text()[:journalIDSize]
		write = func(r *replica) error { return r.save(j.state, name) }
	case len(j.pending) == 0:
		return nil
	default:
		changes, err := json.Marshal(j.pending)
		if err != nil {
			return fmt.Errorf("write the journal in %s: %w", j.dir.Path(), err)
		}
		record := fmt.Appendf(nil, "%s %s\n", checksum(changes), changes)
		write = func(r *replica) error { return r.appendRecord(record) }
	}
	err := j.dir.each(write)
	// A failed write may have left half a record, and nothing may follow that.
	j.begun, j.pending = err == nil, j.pending[:0]
	return err
}

// Reserve holds room for the next write, so that files which fill the disk
// still leave enough to record them.
func (j *Journal) Reserve() error { return j.dir.each((*replica).reserve) }

// End saves the whole state, and removes the journal and each attachment that nothing names.
func (j *Journal) End() error {
	j.begun, j.pending = false, nil
	_ = j.dir.each((*replica).removeStrayBundles) // nothing reads them
	j.state.Made.fold(j.dir)
	if err := j.dir.Save(j.state); err != nil {
		return err
	}
	j.dir.Tidy(j.state)
	return nil
}

func checksum(changes []byte) []byte { return fmt.Appendf(nil, "%08x", crc32.ChecksumIEEE(changes)) }

func isJournalName(name string) bool {
	id, ok := strings.CutPrefix(name, journalPrefix)
	return ok && len(id) == journalIDSize && strings.Trim(id, "ABCDEFGHIJKLMNOPQRSTUVWXYZ234567") == ""
}

func (s *State) apply(c Change) {
	if c.Record != nil {
		s.Steps[c.Key] = *c.Record
	}
	if c.Report != nil && s.Last != nil && c.Index >= 0 && c.Index < len(s.Last.Steps) {
		s.Last.Steps[c.Index] = *c.Report
	}
	if c.Staging != nil {
		s.Staging = append(s.Staging, *c.Staging)
	}
	if c.Committed != "" {
		s.Progress.Committed = append(s.Progress.Committed, c.Committed)
	}
	if c.Kept != nil {
		s.Update.keep(*c.Kept)
	}
	s.Made.Add(c.Made)
	s.Setup.Record(c.JobRecords)
	if s.Memory == nil && len(c.Memory) > 0 {
		s.Memory = map[string]string{}
	}
	maps.Copy(s.Memory, c.Memory)
}

// replay applies a journal's records. The last may be torn by a crash, and is
// then passed over: its flush never returned, so nothing was done on its word.
func (s *State) replay(journal []byte) error {
	for line := 1; len(journal) > 0; line++ {
		record, rest, whole := bytes.Cut(journal, []byte("\n"))
		// A block that never reached the disk reads as zeros.
		if !whole || bytes.IndexByte(record, 0) >= 0 && bytes.IndexByte(rest, '\n') < 0 {
			return nil
		}
		changes, err := decodeRecord(record)
		if err != nil {
			return fmt.Errorf("line %d: %w", line, err)
		}
		for _, c := range changes {
			s.apply(c)
		}
		journal = rest
	}
	return nil
}

func decodeRecord(record []byte) (changes []Change, err error) {
	sum, text, _ := bytes.Cut(record, []byte(" "))
	if !bytes.Equal(sum, checksum(text)) {
		return nil, errors.New("its checksum is wrong")
	}
	if err = json.Unmarshal(text, &changes); err == nil {
		_, err = json.Marshal(changes) // as in readJSON
	}
	return changes, err
}
