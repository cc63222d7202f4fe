//go:build linux

package boot

import (
	"bytes"
	"os"
	"testing"
	"time"

	"filippo.io/age"

	"github.com/textaragent/textar-agent/internal/format/envelope"
	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/internal/test/agenttest"
	"github.com/textaragent/textar-agent/policy"
	"github.com/textaragent/textar-agent/textar"
)

// withKMS gives the machine a command for its key, and returns a function that seals
// to that key. While the file "down" is there, the command fails once and removes it.
func (m *machine) withKMS() func(bundle []byte) []byte {
	id, err := age.GenerateX25519Identity()
	if err != nil {
		m.t.Fatal(err)
	}
	m.write("kms", id.String())
	m.template.Agent.Policy.KeySources = []policy.KeySource{{Command: []string{"/bin/sh", "-c", `cd "$0"; ! rm down && cat kms`, m.path("")}}}
	return func(bundle []byte) []byte {
		var sealed bytes.Buffer
		if err := envelope.Seal(&sealed, bundle, envelope.SealOptions{Recipients: [][]byte{[]byte(id.Recipient().String())}}); err != nil {
			m.t.Fatal(err)
		}
		return sealed.Bytes()
	}
}

func TestABootWaitsForItsKey(t *testing.T) {
	m := newMachine(t, "ignore")
	m.serve("1", m.withKMS()(m.bundle("A")))
	m.write("down", "")
	m.boots(state.Done, "fileA bootA instanceA onceA")
	m.write("down", "")
	m.boots(state.Done, "bootA")

	s, err := m.template.start(true)
	if err != nil {
		t.Fatal(err)
	}
	defer s.close()
	if got := s.keyRetries().RetryFor; got != time.Minute {
		t.Errorf("a later boot would keep logins waiting for %v", got)
	}
}

func TestALimitedBundleIsRankedThoughItsKeyComesLate(t *testing.T) {
	m := newMachine(t, "apply")
	seal := m.withKMS()
	m.serve("1", m.bundle("A"))
	m.boots(state.Done, "fileA bootA instanceA onceA")

	m.serve("1", seal(m.web.Sign(agenttest.Bundle(t, agenttest.Entry{Header: textar.Header{Name: "file"}, Content: "limited\n"}))))
	m.write("down", "")
	m.boots(state.Done, "bootA")
	if _, err := os.Stat(m.path("down")); err == nil {
		t.Error("the key was never asked for")
	}
}
