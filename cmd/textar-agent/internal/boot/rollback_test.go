//go:build linux

package boot

import (
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/internal/test/agenttest"
	"github.com/textaragent/textar-agent/internal/text/facts"
	"github.com/textaragent/textar-agent/policy"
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

func TestAnUnfinishedBundleDoesNotUndoANewerOne(t *testing.T) {
	for name, dates := range map[string][2]string{"dated": {"2021", "2022"}, "undated": {}} {
		t.Run(name, func(t *testing.T) {
			m := newMachine(t, "ignore")
			version := func(date string, entries ...agenttest.Entry) []byte {
				bundle := string(agenttest.Bundle(t, entries...))
				if date != "" {
					bundle = strings.Replace(bundle, "}", `,"creation_date":"`+date+`-01-01T00:00:00Z"}`, 1)
				}
				return m.ops.Sign([]byte(bundle))
			}
			m.serve("1", version(dates[0],
				entry("each", "text/x-shellscript-per-boot", "echo each >>log\n"), entry("s", "text/x-shellscript", "test -e mended\n"),
				cloudConfig("write_files: [{path: /file, content: January, defer: true}]\nruncmd: [echo runcmd >>log]")))
			m.boots(state.Failed, "each")
			m.byHand(version(dates[1], entry("file", "", "June\n"), entry("mended", "", "")))
			if dates[0] != "" { // an older agent left no mark, and only the dates tell
				m.write(state.DefaultDir+"/state.json", strings.Replace(m.read(state.DefaultDir+"/state.json"), `"superseded":`, `"unknown":`, 1))
			}
			m.boots(state.Done, "June each")
			m.warned("a newer bundle has been applied")
			m.template.Agent.Force = true
			m.boots(state.Done, "January each runcmd")
		})
	}
}

func TestOnlyAnotherBundleOfItsRankSupersedesTheStoredOne(t *testing.T) {
	m := newMachine(t, "ignore")
	stored := m.signed(entry("s", "text/x-shellscript", "test -e mended && echo stored >>log\n"))
	m.serve("1", stored)
	m.boots(state.Failed, "")
	if _, err := m.template.Agent.Apply(t.Context(), "b", stored); err == nil {
		t.Fatal("the script has not failed")
	}
	m.byHand(m.web.Sign(agenttest.Bundle(t, entry("file", "", "web\n"))))
	m.write("mended", "")
	m.boots(state.Done, "web stored")
}

func TestADateFromAnExplicitRunBelongsToTheMachine(t *testing.T) {
	m := newMachine(t, "ignore")
	m.write(uuidFile, firstUUID)
	m.boots(state.Failed, "")
	m.byHand(m.ops.Sign(dated("2022")))
	m.serve("1", m.ops.Sign(dated("2021")))
	if m.boots(state.Refused, "2022"); !strings.Contains(m.err.Error(), "rollback") {
		t.Error(m.err)
	}
}

func TestANewIDDoesNotGetALimitedKeyPastTheRank(t *testing.T) {
	m := newMachine(t, "ignore")
	m.write(uuidFile, firstUUID)
	m.serve("1", m.bundle("A"))
	m.boots(state.Done, "fileA bootA instanceA onceA")
	limited := m.web.Sign(dated("2020"))
	m.serve("2", limited)
	m.boots(state.Done, "bootA")
	m.warned("may not displace")
	m.serve("3", agenttest.Bundle(t))
	m.boots(state.Refused, "bootA")

	m.serve("4", nil)
	m.boots(state.NothingToDo, "")
	m.warned("the stored bundle is dropped")
	for _, id := range []string{"4", "5"} {
		m.serve(id, limited)
		m.boots(state.Refused, "")
	}
	m.write(uuidFile, secondUUID)
	m.serve("6", limited)
	m.boots(state.Done, "2020")
}

func TestThePolicysSourceTakesThePlaceOfOneThatItNoLongerLists(t *testing.T) {
	m := newMachine(t, "ignore")
	m.write(uuidFile, firstUUID)
	m.serve("1", m.bundle("A"))
	m.boots(state.Done, "fileA bootA instanceA onceA")
	// The same bundle at a source with another id is no new instance.
	for _, file := range []string{"one", "two"} {
		m.write(file, string(m.bundle("A")))
		m.template.Agent.Policy.Boot.Sources = []policy.Source{{File: m.path(file)}}
		m.boots(state.Done, "bootA")
		m.boots(state.Done, "bootA")
	}
	m.write("three", string(m.bundle("B")))
	m.template.Agent.Policy.Boot.Sources = []policy.Source{{File: m.path("three")}}
	m.boots(state.Done, "fileB bootB instanceB onceB")

	m.write("three", string(m.bundle("C")))
	m.boots(state.Done, "bootB")
	m.warned("boot.updates")
}

func TestAnOddInstanceIDReachesScriptsInASafeForm(t *testing.T) {
	m := newMachine(t, "ignore")
	bundle := m.signed(entry("s", "text/x-shellscript-per-boot", "mkdir -p srv/$INSTANCE_ID; ls srv >>log; cloud-init-per instance a true\n"))
	m.serve("a/../../etc/x /y'", bundle)
	m.boots(state.Done, facts.SafeForm("a/../../etc/x /y'"))
	if got := facts.SafeForm("a/../../etc/x /y'"); !facts.Valid(got) || !strings.HasPrefix(got, "a-etc-x-y-") || got == facts.SafeForm("a etc x y") {
		t.Errorf("the safe form is %q", got)
	}
	m.has("var/lib/cloud/instances/a_.._.._etc_x _y'/sem/*", "0")
}

func TestNoWrapperOrNewIDBringsASupersededBundleBack(t *testing.T) {
	m := newMachine(t, "apply")
	m.write(uuidFile, firstUUID)
	m.serve("1", m.bundle("A"))
	m.boots(state.Done, "fileA bootA instanceA onceA")
	m.byHand(m.signed(entry("file", "", "June\n")))
	m.serve("1", append(m.bundle("A"), "\n\n"...))
	m.boots(state.Done, "June bootA") // it is the stored bundle, and no other
	m.serve("2", m.bundle("A"))
	m.boots(state.Refused, "bootA")

	m.byHand(m.bundle("A"))
	m.boots(state.Done, "fileA bootA bootA instanceA")
}

func TestASupersededBundleStaysSoAfterItIsDropped(t *testing.T) {
	m := newMachine(t, "apply")
	m.write(uuidFile, firstUUID)
	m.serve("1", m.bundle("A"))
	m.boots(state.Done, "fileA bootA instanceA onceA")
	m.byHand(m.signed(entry("file", "", "June\n")))
	m.serve("2", nil)
	m.boots(state.NothingToDo, "June")
	m.byHand(m.signed(entry("file", "", "July\n")))
	m.serve("2", m.bundle("A"))
	m.boots(state.Refused, "July")
}
