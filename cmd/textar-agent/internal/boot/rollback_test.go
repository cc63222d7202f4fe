//go:build linux

package boot

import (
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/internal/test/agenttest"
	"github.com/textaragent/textar-agent/textar"
)

// dated returns an unsigned bundle that writes its year to a file.
func dated(year string) []byte {
	return []byte(`{"format":"textar/1","creation_date":"` + year + `-01-01T00:00:00Z"}` + "\n" + `{"filename":"file"}` + "\nX" + year + "\n\n")
}

func (m *machine) dryRun() error {
	b := m.template
	_, err := b.Plan(m.t.Context())
	return err
}

func TestANewIDOnTheSameMachineKeepsTheDate(t *testing.T) {
	const uuid = "sys/class/dmi/id/product_uuid"
	m := newMachine(t, "ignore")
	m.write(uuid, "11111111-2222-4333-8444-555555555555\n")
	m.serve("1", m.ops.Sign(dated("2021")))
	m.boots(state.Done, "2021")
	for _, id := range []string{"2", "3"} { // the second time, no bundle is stored
		m.serve(id, m.ops.Sign(dated("2020")))
		if err := m.dryRun(); err == nil || !strings.Contains(err.Error(), "rollback") {
			t.Errorf("the dry run gives %v", err)
		}
		m.boots(state.Refused, "")
	}
	m.write(uuid, "99999999-2222-4333-8444-555555555555\n")
	m.serve("4", m.ops.Sign(dated("2020")))
	m.boots(state.Done, "2020")
}

func TestALimitedCosignerDisplacesOnlyItsLike(t *testing.T) {
	m := newMachine(t, "apply")
	cosigned := func(year string) []byte { return m.web.Sign(m.ops.Sign(dated(year))) }
	m.serve("1", cosigned("2021"))
	m.boots(state.Done, "2021") // recorded as unlimited, as an older agent would under the threshold
	m.template.Agent.Policy.Signatures.Threshold = 2
	m.serve("1", cosigned("2022"))
	m.boots(state.Done, "2022")
}

func TestTheDryRunOfABootThatHasGivenUpFails(t *testing.T) {
	m := newMachine(t, "ignore")
	m.serve("1", m.ops.Sign(agenttest.Bundle(t, agenttest.Entry{Header: textar.Header{Name: "s", Type: "text/x-shellscript"}, Content: "false\n"})))
	for range 3 {
		if err := m.dryRun(); err != nil {
			t.Fatal(err)
		}
		m.boots(state.Failed, "")
	}
	dry := m.dryRun()
	if m.boots(state.Failed, ""); dry == nil || dry.Error() != m.err.Error() {
		t.Errorf("the dry run says %v, and the boot %v", dry, m.err)
	}
}
