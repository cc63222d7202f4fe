package disk

import (
	"encoding/json"
	"fmt"
)

// A Memory is what one instance remembers of its disks from run to run. It holds
// no key. The zero value is that of a first run, and is not saved.
type Memory struct {
	// Steps holds a record for each step that a run has looked at the devices of.
	Steps map[string]record `json:"steps,omitempty"`
	// Writing holds a mark for each device that a step has begun to write, and has not finished.
	Writing []string `json:"writing,omitempty"`

	// Incomplete says that an agent which kept no records has run the steps before.
	Incomplete bool `json:"-"`
	// Store makes the text durable that [Memory.Load] will be given at the next run.
	Store func(text string) error `json:"-"`

	stored string
}

// A record is what is remembered of one step.
type record struct {
	// Erasable is the identity of the one device that the step may erase, if there is one.
	Erasable string `json:"erasable,omitempty"`
	// UUID is that of the filesystem, array or volume that the step has made or kept.
	UUID string `json:"uuid,omitempty"`
	// Unfinished says that the array or volume has never been handed on, and so holds no data.
	Unfinished bool `json:"unfinished,omitempty"`
}

// Load takes what an earlier run has stored.
func (m *Memory) Load(text string) error {
	m.Steps, m.Writing, m.stored = nil, nil, text
	if text == "" {
		return nil
	}
	if err := json.Unmarshal([]byte(text), m); err != nil {
		return fmt.Errorf("the state's record of the disks is damaged: %w", err)
	}
	return nil
}

// UUID returns that of what a step has finished, or "".
func (m *Memory) UUID(step Step) string {
	if r := m.Steps[step.key()]; !r.Unfinished {
		return r.UUID
	}
	return ""
}

// note changes a step's record, without saving it.
func (m *Memory) note(step Step, change func(*record)) {
	r := m.Steps[step.key()]
	change(&r)
	if m.Steps == nil {
		m.Steps = map[string]record{}
	}
	m.Steps[step.key()] = r
}

// update changes a step's record, durably.
func (m *Memory) update(step Step, change func(*record)) error {
	m.note(step, change)
	return m.save()
}

// save stores the memory if it has changed.
func (m *Memory) save() error {
	text, err := json.Marshal(m)
	if err != nil || m.Store == nil || string(text) == m.stored {
		return err
	}
	if err := m.Store(string(text)); err != nil {
		return err
	}
	m.stored = string(text)
	return nil
}
