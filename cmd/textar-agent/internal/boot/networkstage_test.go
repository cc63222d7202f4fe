//go:build linux

package boot

import (
	"context"
	"errors"
	"io/fs"
	"net"
	"os"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/provision"
	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/internal/test/agenttest"
)

func TestTheBundleIsFetchedOnceAndItsNetworkStageRunsOnce(t *testing.T) {
	m := newStandalone(t)
	m.template.Agent.Handlers.Register("test/link", dispatch.HandlerFunc(func(context.Context, *dispatch.Request) (dispatch.Effects, error) {
		return dispatch.Effects{Actions: []dispatch.Action{{
			ID: "link", Summary: "link", Phase: dispatch.Network, Frequency: dispatch.PerBoot,
			Command: &dispatch.Command{Args: []string{"sh", "-c", "echo link >>log"}},
		}}}, nil
	}))
	link := entry("link", "test/link", "")

	// Any refusal comes before the first change.
	m.seed("1", m.signed(link, entry("etc/textar-agent/policy.yaml", "", "")))
	m.networkStage()
	m.boots(state.Refused, "")

	m.seed("1", m.signed(link, entry("file", "", "file")))
	m.networkStage()
	m.has("log", "link")
	m.seed("1", nil)
	m.boots(state.Done, "file link")
	m.networkStage()
	m.has("log", "link")
	m.boots(state.Done, "link")
	m.boots(state.Done, "link") // with no network stage

	// A bundle with nothing for the network stage is handed over, and checked again.
	m.seed("2", m.bundle("A"))
	m.networkStage()
	m.seed("2", nil)
	m.boots(state.Done, "fileA bootA instanceA onceA")
	m.seed("3", m.bundle("B"))
	m.networkStage()
	m.write(bundleFile(handoverDir, 0), strings.Replace(m.read(bundleFile(handoverDir, 0)), "fileB", "fileZ", 1))
	m.boots(state.Refused, "")
}

func TestAnotherBootsHandoverIsIgnored(t *testing.T) {
	m := newStandalone(t)
	m.seed("1", m.bundle("A"))
	m.networkStage()
	m.write(handoverDir+"/"+handoverFile, strings.Replace(m.read(handoverDir+"/"+handoverFile), `"BootID":"`, `"BootID":"x`, 1))
	m.seed("1", nil)
	m.boots(state.NothingToDo, "")
}

func TestUnderTheImagesNetworkTheStageAsksNoService(t *testing.T) {
	m := newMachine(t, "ignore")
	m.serve("1", m.bundle("A"))
	m.template.Machine.Dial = func(context.Context, string, string) (net.Conn, error) {
		t.Error("a service was asked")
		return nil, errors.New("no")
	}
	m.networkStage()
	m.template.Machine.Dial = nil
	m.boots(state.Done, "fileA bootA instanceA onceA")
}

func TestALaterNetworkStageWritesNothingToTheDisk(t *testing.T) {
	m := newStandalone(t)
	m.seed("1", m.signed(entry("etc/motd", "", "")))
	m.networkStage()
	m.boots(state.Done, "")
	changeTimes := func() (list string) {
		_ = fs.WalkDir(os.DirFS(m.path("")), ".", func(name string, _ fs.DirEntry, _ error) error {
			if info, err := os.Lstat(m.path(name)); err == nil && !strings.HasPrefix(name, "run") {
				list += name + " " + info.ModTime().String() + "\n"
			}
			return nil
		})
		return list
	}
	before := changeTimes()
	if m.networkStage(); changeTimes() != before {
		t.Errorf("before:\n%s\nafter:\n%s", before, changeTimes())
	}
}

func TestAnUpdatesNetworkStageNeedsItsRank(t *testing.T) {
	m := newStandalone(t)
	pol := m.template.Agent.Policy
	pol.Boot.ApplyUpdates, pol.Keys[1].Paths, pol.Keys[1].Types = true, []string{"**"}, []string{"*/*"}
	m.seed("1", m.signed(entry("etc/motd", "", "")))
	m.boots(state.Done, "")
	update := agenttest.Bundle(t, entry("n", "text/x-network-config", strings.Replace(staticNetwork, ".10/", ".99/", 1)))
	m.seed("1", m.web.Sign(update))
	m.networkStage()
	m.has("etc/systemd/network/*", "192.0.2.10/24")
	m.boots(state.Done, "")
	m.seed("1", m.ops.Sign(update))
	m.networkStage()
	m.has("etc/systemd/network/*", "192.0.2.99/24")
	m.boots(state.Done, "")
}

func TestADamagedStateStillGetsANetwork(t *testing.T) {
	m := newStandalone(t)
	m.write(state.DefaultDir+"/state.json", "damaged")
	m.networkStage()
	m.has("etc/systemd/network/*", "192.0.2.10/24")
	b := m.template
	if _, err := b.Run(t.Context()); err == nil {
		t.Error("the damage is not reported")
	}
	m.has(provision.HostKeyFile("rsa"), "the image's") // nothing says that this is a new instance
}

func TestAStateThatIsMountedLateStillDecides(t *testing.T) {
	for _, fstab := range []string{"", "LABEL=var /var ext4 nofail 0 2\n"} {
		m := newStandalone(t)
		m.write("etc/fstab", fstab)
		m.seed("1", m.signed(entry("etc/motd", "", "one")))
		m.boots(state.Done, "")
		m.write("etc/hostname", "renamed")
		m.seed("1", m.signed(entry("etc/motd", "", "two")))
		dir := m.path(state.DefaultDir)
		err := os.Rename(dir, dir+".disk")
		m.networkStage()
		if err := errors.Join(err, os.RemoveAll(dir), os.Rename(dir+".disk", dir)); err != nil {
			t.Fatal(err)
		}
		m.boots(state.Done, "")
		if m.has("etc/motd", "one"); fstab != "" {
			m.has("etc/hostname", "renamed")
		}
	}
}

func TestALaterBootDoesNotUndoTheBundlesFiles(t *testing.T) {
	m := newStandalone(t)
	m.write("run/cloud-init/enabled", "")
	m.seed("1", m.signed(entry("etc/hostname", "", "signed"), entry(provision.HostKeyFile("ed25519"), "", "signed")))
	m.boots(state.Done, "")
	if err := os.RemoveAll(m.path("run/cloud-init")); err != nil {
		t.Fatal(err)
	}
	m.networkStage()
	m.boots(state.Done, "")
	m.has("etc/hostname", "signed")
	m.has(provision.HostKeyFile("ed25519"), "signed")
}

func TestAPowerCutBetweenTheUnitsStillBringsFreshKeys(t *testing.T) {
	m := newStandalone(t)
	m.seed("1", m.signed(entry("n", "text/x-network-config", staticNetwork)))
	m.networkStage()
	if err := os.RemoveAll(m.path("run")); err != nil {
		t.Fatal(err)
	}
	m.networkStage()
	m.boots(state.Done, "")
	m.has(provision.HostKeyFile("rsa"), "")
}

func TestPreserveHostnameLeavesOutThePlatformsName(t *testing.T) {
	m := newStandalone(t)
	m.write("etc/hostname", "image")
	m.seed("1", m.signed(entry("c", "text/cloud-config", "#cloud-config\npreserve_hostname: true\n")))
	m.networkStage()
	m.boots(state.Done, "")
	m.has("etc/hostname", "image")
}
