//go:build linux

package state

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"
)

// Exists reports whether a run has left its state in dir.
func Exists(dir string) (found bool) {
	withState(dir, func(dir string) { found = holdsState(dir) })
	return found
}

func holdsState(dir string) bool {
	_, err := os.Lstat(filepath.Join(dir, stateName))
	return err == nil
}

// Read returns the state in dir, which is empty if there is none. It needs no
// lock, and changes nothing.
func Read(dir string) (s *State, err error) {
	withState(dir, func(dir string) { s, err = read(dir) })
	return s, err
}

func read(dir string) (*State, error) {
	for missing := ""; ; {
		s := &State{}
		if _, err := readJSON(dir, stateName, s); err != nil {
			return nil, err
		}
		// A salt is drawn only if there is none, since that can stall a machine that has just started.
		if s.Salt == "" {
			s.Salt = New().Salt
		}
		if s.Dates == nil {
			s.Dates = map[string]time.Time{}
		}
		if s.Steps == nil {
			s.Steps = map[string]Record{}
		}
		s.Setup.convert()
		journal := s.Journal
		if s.Version, s.Journal = versionAtRest, ""; journal == "" {
			return s, nil
		}
		if !isJournalName(journal) {
			return nil, damaged(filepath.Join(dir, stateName), errors.New("it names no journal"))
		}
		path := filepath.Join(dir, journal)
		data, err := os.ReadFile(path)
		switch {
		case errors.Is(err, fs.ErrNotExist) && journal != missing:
			missing = journal // a run may just have folded it into the state
			continue
		case errors.Is(err, fs.ErrNotExist):
			return nil, damaged(filepath.Join(dir, stateName), fmt.Errorf("its journal, %s, is missing", journal))
		case err != nil:
			return nil, fmt.Errorf("read the state: %w", err)
		}
		if err := s.replay(data); err != nil {
			return nil, damaged(path, err)
		}
		return s, nil
	}
}

func readJSON[T State | Boot](dir, name string, into *T) (found bool, err error) {
	path := filepath.Join(dir, name)
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	} else if err != nil {
		return false, fmt.Errorf("read the state: %w", err)
	}
	var head struct {
		Version int `json:"version"`
	}
	err = json.Unmarshal(data, &head)
	switch {
	case err != nil:
	case head.Version > versionWithJournal:
		return false, fmt.Errorf("%s: state format %d is from a newer textar-agent; upgrade the agent", path, head.Version)
	case head.Version < 1:
		err = errors.New("it has no version")
	default:
		// What cannot be written back, such as a time with a wild offset,
		// would fail a run at its first record.
		if err = json.Unmarshal(data, into); err == nil {
			_, err = json.Marshal(into)
		}
	}
	if err != nil {
		return false, damaged(path, err)
	}
	return true, nil
}

func damaged(path string, cause error) error {
	return fmt.Errorf("%s: the state is damaged (%w); restore it, or run 'textar-agent clean', after which once-only actions run again", path, cause)
}
