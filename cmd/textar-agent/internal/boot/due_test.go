//go:build linux

package boot

import (
	"context"
	"os"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/policy"
)

// postpones runs the network stage as its unit does, and reports whether it puts the rest of the boot off.
func (m *machine) postpones() (postponed bool) {
	m.t.Helper()
	b := m.template
	b.Postpone = func(context.Context) error {
		postponed = true
		return nil
	}
	if err := b.RunNetwork(m.t.Context()); err != nil {
		m.t.Fatal(err)
	}
	return postponed
}

func newFinishedMachine(t *testing.T) *machine {
	m := newStandalone(t)
	m.write(uuidFile, firstUUID)
	m.seed("1", m.signed(entry("file", "", "file"), entry("script", "text/x-shellscript", "echo ran >>log\n")))
	if m.postpones() {
		t.Error("a first boot was put off")
	}
	m.boots(state.Done, "file ran")
	return m
}

func TestOnlyABootWithNothingDueIsPutOff(t *testing.T) {
	remove := func(name string) func(*machine) {
		return func(m *machine) {
			if err := os.RemoveAll(m.path(name)); err != nil {
				m.t.Fatal(err)
			}
		}
	}
	bootsWith := func(result state.Result, effects string, bundle func(m *machine) []byte) func(*machine) {
		return func(m *machine) {
			m.seed("2", bundle(m))
			m.boots(result, effects)
		}
	}
	stateHas := func(change func(*state.State)) func(*machine) {
		return func(m *machine) {
			dir, err := state.Open(m.path(state.DefaultDir))
			saved, readErr := state.Read(m.path(state.DefaultDir))
			if err != nil || readErr != nil {
				m.t.Fatal(err, readErr)
			}
			defer dir.Close()
			change(saved)
			if err := dir.Save(saved); err != nil {
				m.t.Fatal(err)
			}
		}
	}
	for name, tt := range map[string]struct {
		change    func(*machine)
		postponed bool
	}{
		"nothing has changed":        {func(*machine) {}, true},
		"the seed is not there yet":  {remove(seedDir), true},
		"the user-data has changed":  {func(m *machine) { m.seed("1", m.bundle("B")) }, true},
		"a new instance id":          {func(m *machine) { m.seed("2", m.bundle("B")) }, false},
		"a new id and no bundle":     {func(m *machine) { m.seed("2", nil) }, false},
		"another DMI UUID":           {func(m *machine) { m.write(uuidFile, secondUUID) }, false},
		"no DMI UUID":                {remove(uuidFile), false},
		"no host keys":               {remove("etc/ssh"), false},
		"no network files":           {remove("etc/systemd/network"), false},
		"a damaged state":            {func(m *machine) { m.write(state.DefaultDir+"/state.json", "{") }, false},
		"no policy":                  {func(m *machine) { m.template.NoPolicy = os.ErrNotExist }, false},
		"updates are applied":        {func(m *machine) { m.template.Agent.Policy.Boot.ApplyUpdates = true }, false},
		"the policy has new sources": {func(m *machine) { m.template.Agent.Policy.Boot.Sources = []policy.Source{{Name: "fw_cfg"}} }, false},
		"the policy has a new job":   {func(m *machine) { m.template.Agent.Policy.Platform.SSHKeys = true }, false},
		"a per-boot action":          {bootsWith(state.Done, "fileB bootB instanceB onceB", func(m *machine) []byte { return m.bundle("B") }), false},
		"files that are not written": {stateHas(func(s *state.State) { s.Progress.Complete = false }), false},
		"no list of what is due":     {stateHas(func(s *state.State) { s.Progress.Due = nil }), false},
		"an unfinished first boot":   {stateHas(func(s *state.State) { s.Setup.First = true }), false},
		"a step that failed": {bootsWith(state.Failed, "", func(m *machine) []byte {
			return m.signed(entry("script", "text/x-shellscript", "exit 1\n"))
		}), false},
		"a new instance whose bundle was refused": {func(m *machine) {
			m.seed("2", []byte(strings.Replace(string(m.bundle("B")), "fileB", "fileZ", 1)))
			m.boots(state.Refused, "")
			remove(seedDir)(m)
		}, false},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			m := newFinishedMachine(t)
			tt.change(m)
			if got := m.postpones(); got != tt.postponed {
				t.Errorf("put off: %v", got)
			}
		})
	}
}

func TestABootThatIsPutOffStillVerifiesAndAsks(t *testing.T) {
	m := newFinishedMachine(t)
	before := m.read(state.DefaultDir + "/*")
	if !m.postpones() || m.read(state.DefaultDir+"/*") != before {
		t.Fatal("the boot was not put off, or has changed the state")
	}
	m.seed("2", m.signed(entry("file", "", "second")))
	m.boots(state.Done, "second")

	m.template.Agent.Policy = newStandalone(t).template.Agent.Policy // with other keys
	if !m.postpones() {
		t.Fatal("the boot was not put off")
	}
	m.boots(state.Refused, "")
}

// The policy has no job that would notice the other UUID, and the clone's source cannot be asked yet.
func TestACloneIsNotPutOff(t *testing.T) {
	m := newMachine(t, "ignore")
	m.write(uuidFile, firstUUID)
	m.serve("1", m.signed(entry("file", "", "file")))
	m.boots(state.Done, "file")
	same := m.postpones()
	m.write(uuidFile, secondUUID)
	if clone := m.postpones(); !same || clone {
		t.Errorf("the machine is put off: %v; its clone: %v", same, clone)
	}
}
