//go:build linux

package boot

import (
	"os"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/internal/test/agenttest"
	"github.com/textaragent/textar-agent/policy"
)

const (
	uuidFile    = "sys/class/dmi/id/product_uuid"
	firstUUID   = "11111111-2222-4333-8444-555555555555"
	secondUUID  = "99999999-2222-4333-8444-555555555555"
	networkFile = "etc/systemd/network/50-web.network"
	ownNetwork  = "[Match]\nName=eth0\n[Network]\nAddress=192.0.2.99/24\n"
)

// signedNetworks are the ways in which a bundle can give eth0 the address 192.0.2.99.
func signedNetworks() map[string]agenttest.Entry {
	return map[string]agenttest.Entry{
		"network-config": entry("n", "text/x-network-config", strings.Replace(staticNetwork, ".10/", ".99/", 1)),
		"plain entry":    entry(networkFile, "", ownNetwork),
		"write_files":    cloudConfig("write_files:\n- path: /" + networkFile + "\n  content: \"" + strings.ReplaceAll(ownNetwork, "\n", `\n`) + `"`),
	}
}

// hasAddress checks which one of the two addresses the network files hold.
func (m *machine) hasAddress(want string) {
	m.t.Helper()
	got := m.read("etc/systemd/network/*")
	for _, address := range []string{"192.0.2.10", "192.0.2.99"} {
		if strings.Contains(got, address) != (address == want) {
			m.t.Errorf("want the address %q, and the network is:\n%s", want, got)
			return
		}
	}
}

func (m *machine) clean() {
	if err := os.RemoveAll(m.path(state.DefaultDir)); err != nil {
		m.t.Fatal(err)
	}
}

// eachNetwork runs a test for each signed network, with a boot of one process and of two.
func eachNetwork(t *testing.T, test func(m *machine, network agenttest.Entry, boot func(state.Result))) {
	for name, network := range signedNetworks() {
		for how, staged := range map[string]bool{" in one process": false, " in two": true} {
			t.Run(name+how, func(t *testing.T) {
				t.Parallel()
				m := newStandalone(t)
				m.write(uuidFile, firstUUID)
				test(m, network, func(result state.Result) {
					t.Helper()
					if staged {
						m.networkStage()
					}
					m.boots(result, "")
				})
			})
		}
	}
}

func TestACloneDoesNotTakeItsParentsAddress(t *testing.T) {
	eachNetwork(t, func(m *machine, network agenttest.Entry, boot func(state.Result)) {
		for _, clone := range []struct{ id, uuid, config, want string }{
			{"2", secondUUID, staticNetwork, "192.0.2.10"}, {"3", "", staticNetwork, "192.0.2.10"}, {"1", secondUUID, "", ""},
		} {
			m.clean()
			m.write(uuidFile, firstUUID)
			m.seed("1", m.signed(network))
			boot(state.Done)
			m.hasAddress("192.0.2.99")

			m.clean()
			m.write(uuidFile, clone.uuid)
			m.write(seedDir+"network-config", clone.config)
			m.seed(clone.id, m.signed(entry("etc/motd", "", "")))
			boot(state.Done)
			m.hasAddress(clone.want)
		}
		m.has("etc/systemd/network/*", "DHCP=")
	})
}

func TestOnlyABundleTakesASignedNetworkFromItsOwnMachine(t *testing.T) {
	eachNetwork(t, func(m *machine, network agenttest.Entry, boot func(state.Result)) {
		m.seed("1", m.signed(network))
		boot(state.Done)
		m.write(uuidFile, secondUUID) // new hardware under the same instance
		boot(state.Done)
		m.hasAddress("192.0.2.99")

		m.seed("2", nil)
		boot(state.NothingToDo)
		m.clean()
		m.seed("3", agenttest.Bundle(m.t))
		boot(state.Refused)
		m.hasAddress("192.0.2.99")
		m.seed("3", m.signed(entry("etc/motd", "", "")))
		boot(state.Done)
		m.hasAddress("192.0.2.10")
	})
}

func TestANetworkThatAnImageWasBuiltWithStaysUnlessItIsCleaned(t *testing.T) {
	eachNetwork(t, func(m *machine, network agenttest.Entry, boot func(state.Result)) {
		os.Remove(m.path(uuidFile))
		m.byHand(m.signed(network))
		boot(state.NothingToDo)
		m.hasAddress("192.0.2.99")

		m.clean()
		os.Remove(m.path("etc/network/textar-instance")) // as if it had never been booted
		boot(state.NothingToDo)
		m.hasAddress("192.0.2.10")
	})
}

func TestALimitedKeyDoesNotRemoveThePlatformsNetwork(t *testing.T) {
	for _, staged := range []bool{false, true} {
		m := newStandalone(t)
		m.template.Agent.Policy.Keys[1].Paths = []string{networkFile}
		m.seed("1", m.web.Sign(agenttest.Bundle(t, entry(networkFile, "", ownNetwork))))
		if staged {
			m.networkStage()
		}
		m.boots(state.Refused, "")
		if m.hasAddress("192.0.2.10"); !strings.Contains(m.err.Error(), "05-textar-platform-eth0.network: the path is outside") {
			t.Error(m.err)
		}

		// A file for another card takes nothing away.
		m.seed("1", m.web.Sign(agenttest.Bundle(t, entry(networkFile, "", "[Match]\nName=eth1\n"))))
		m.boots(state.Done, "")
		m.has("etc/network/textar-bundle-files", "")

		m.byHand(m.signed(entry(networkFile, "", ownNetwork)))
		m.hasAddress("192.0.2.99")
	}
}

func TestAPolicyThatChangesFromDHCPGetsThePlatformsNetwork(t *testing.T) {
	m := newStandalone(t)
	m.template.Agent.Policy.Platform.Network = policy.NetworkDHCP
	m.boots(state.NothingToDo, "")
	m.hasAddress("")
	m.template.Agent.Policy.Platform.Network = policy.NetworkPlatform
	m.networkStage()
	m.hasAddress("192.0.2.10")
}

func TestNothingButASignedBundleOfItsRankRemovesASignedNetwork(t *testing.T) {
	eachNetwork(t, func(m *machine, network agenttest.Entry, boot func(state.Result)) {
		failing := entry("hook", "text/cloud-boothook", "test ! -e broken\n")
		m.seed("1", m.signed(network, failing))
		boot(state.Done)

		// The same files again, on a new instance that fails before it writes them.
		m.write("broken", "")
		m.seed("2", m.signed(network, failing))
		boot(state.Failed)
		m.hasAddress("192.0.2.99")
		m.seed("3", agenttest.Bundle(m.t))
		boot(state.Refused)
		m.hasAddress("192.0.2.99")

		// With no DMI UUID, nothing says that this is another machine.
		os.Remove(m.path(uuidFile))
		m.seed("4", nil)
		boot(state.NothingToDo)
		m.hasAddress("192.0.2.99")
		m.seed("5", m.web.Sign(agenttest.Bundle(m.t, entry("file", "", ""))))
		boot(state.Done)
		m.hasAddress("192.0.2.99")

		m.template.Agent.Policy.Platform.Network = policy.NetworkImage
		m.seed("6", m.signed(entry("etc/motd", "", "")))
		boot(state.Done)
		m.hasAddress("")
		m.warned("nothing is set up in its place")
	})
}

func TestThePolicySaysWhatDHCPMaySet(t *testing.T) {
	m := newStandalone(t)
	believed := &m.template.Agent.Policy.Platform
	for _, c := range []struct {
		ntp      policy.NTP
		hostname bool
		want     string
	}{
		{policy.NTPImage, false, "UseHostname=false"},
		{policy.NTPNone, true, "UseNTP=false"},
		{policy.NTPDHCP, true, ""},
	} {
		believed.NTP, believed.Hostname = c.ntp, c.hostname
		b := m.template
		if _, err := b.Run(t.Context()); err != nil {
			t.Fatal(err)
		}
		files := m.read("etc/systemd/network/*")
		for _, setting := range []string{"UseHostname=false", "UseNTP=false"} {
			if strings.Contains(files, setting) != (setting == c.want) {
				t.Errorf("under %+v, the network is:\n%s", *believed, files)
			}
		}
	}
}
