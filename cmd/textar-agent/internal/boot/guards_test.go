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
