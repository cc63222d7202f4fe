//go:build linux

package boot

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/boot/setup"
	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source"
	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/internal/test/agenttest"
	"github.com/textaragent/textar-agent/policy"
)

func TestARefusedUpdateReportsTheStoredBundlesRun(t *testing.T) {
	m := newMachine(t, "apply")
	m.serve("1", m.bundle("A"))
	m.boots(state.Done, "fileA bootA instanceA onceA")
	m.serve("1", agenttest.Bundle(t))
	if m.boots(state.Refused, "bootA"); m.plans.Stored == nil || len(m.plans.Stored.Steps) != 3 {
		t.Errorf("got the plans %v", m.plans)
	}
}

func TestALimitedBundleStaysLimitedWhenItsKeyIsPromoted(t *testing.T) {
	m := newMachine(t, "apply")
	m.serve("1", m.web.Sign(dated("2021")))
	m.boots(state.Done, "2021")
	keys := m.template.Agent.Policy.Keys
	keys[0].Paths, keys[1].Paths = keys[1].Paths, nil
	m.serve("1", m.ops.Sign(dated("2022")))
	m.boots(state.Done, "2022")
}

func TestTheNetworkStageBeginsNoBundleThatHasNoWorkForIt(t *testing.T) {
	m := newStandalone(t)
	m.seed("1", m.bundle("A"))
	m.networkStage()
	if saved, err := state.Read(m.path(state.DefaultDir)); err != nil || saved.Progress.Bundle != "" {
		t.Errorf("got %+v, %v", saved, err)
	}
}

// Otherwise what the platform left out would count as its answer, and never be asked for again.
func TestAPlatformThatIsBusyHasNotAnswered(t *testing.T) {
	busy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Retry-After", "3600")
		w.WriteHeader(http.StatusServiceUnavailable)
	}))
	defer busy.Close()
	b := newMachine(t, "ignore").template
	b.Agent.Policy.Boot.Sources[1].Endpoint = busy.URL
	s := &sources{machine: b.Machine, policy: b.Agent.Policy}
	if err := s.describe(t.Context(), source.Facts); !strings.Contains(fmt.Sprint(err), "the next boot asks again") {
		t.Errorf("got %v", err)
	}
}

func TestTheNetworkStageLeavesAPlatformOutOfReachForLater(t *testing.T) {
	for name, listed := range map[string]int{"no platform": 1, "a service": 2} {
		b := newMachine(t, "ignore").template
		pol := b.Agent.Policy
		pol.Boot.Sources = pol.Boot.Sources[:listed]
		s := &sources{machine: b.Machine, policy: pol, early: true}
		if err := s.describe(t.Context(), source.Facts); !errors.Is(err, setup.ErrLater) {
			t.Errorf("with %s: got %v", name, err)
		}
	}
}

func TestTheNetworkStageTakesNoBundleWhileTheStateIsNotMounted(t *testing.T) {
	m := newStandalone(t)
	m.write("etc/fstab", "LABEL=var /var ext4 nofail 0 2\n")
	m.seed("1", m.bundle("A"))
	if m.networkStage(); state.Exists(m.path(state.DefaultDir)) {
		t.Error("a state was made beneath the mount point")
	}
}

func TestNoStoredBundleRunsWithoutItsPolicy(t *testing.T) {
	missing := errors.New("no usable policy")
	for _, bad := range []bool{false, true} {
		m := newMachine(t, "ignore")
		m.serve("1", m.bundle("A"))
		m.boots(state.Done, "fileA bootA instanceA onceA")
		m.template.Agent.Policy.Signatures.Require, m.template.NoPolicy = policy.RequireNone, missing
		if bad {
			m.template.NoPolicy, m.template.BadPolicy = nil, missing
		}
		m.networkStage()
		if m.boots(state.Failed, ""); m.err.Error() != missing.Error() {
			t.Errorf("got %v", m.err)
		}
	}
}

func TestADamagedRecordOfTheBundleShowsInTheStatus(t *testing.T) {
	m := newMachine(t, "ignore")
	m.serve("1", m.bundle("A"))
	m.boots(state.Done, "fileA bootA instanceA onceA")
	m.write(state.DefaultDir+"/boot.json", "{")
	m.boots(state.Failed, "")
}

func TestAMachineWhoseStateCannotBeSavedCanBeLoggedInTo(t *testing.T) {
	m := newStandalone(t)
	m.believeKeys()
	m.seedWithKey(m.bundle("A"))
	m.write(state.DefaultDir+"/write.tmp/in-the-way/of-every-write", "")
	if _, err := m.template.Run(t.Context()); err == nil {
		t.Error("the boot has not failed")
	}
	m.has("file", "")
	m.has(authorizedKeys, platformKey)
	m.has("etc/systemd/network/*", "192.0.2.10/24")
	m.has("etc/ssh/ssh_host_ed25519_key", "PRIVATE KEY")
}

func TestABootIsStillRunningBetweenItsProcesses(t *testing.T) {
	m := newStandalone(t)
	m.networkStage()
	if saved, err := state.Read(m.path(state.DefaultDir)); err != nil || saved.Last.Result != state.Running || saved.Last.PID != state.HandedOver || saved.Last.Abandoned() {
		t.Errorf("got %+v, %v", saved.Last, err)
	}
}
