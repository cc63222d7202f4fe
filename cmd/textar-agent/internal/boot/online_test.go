//go:build linux

package boot

import (
	"fmt"
	"testing"
	"testing/fstest"
	"time"

	"github.com/textaragent/textar-agent/internal/test/vmtest"
)

func TestHowFarTheNetworkHasCome(t *testing.T) {
	const noAddress, noRoute, noServer = "no network card has got an address", "there is no default route", "no name server is known"
	n := vmtest.NewNetwork(t)
	root := fstest.MapFS{"etc/resolv.conf": {Data: []byte("# nameserver 192.0.2.1\nnameserver 127.0.0.53\n")}}
	for _, step := range []struct {
		command, resolved, fault string
		complete                 bool
	}{
		{"ip link add eth0 type veth peer name eth1; ip address add 192.0.2.2/24 dev eth0; ip link set eth0 up", "", noAddress, false},
		{"ip link set eth1 up", "", noRoute, false},
		{"ip route add 198.51.100.0/24 via 192.0.2.1; ip route add unreachable default metric 9", "", noRoute, false},
		{"ip route add ::/0 dev eth0", "", noServer, false},
		{"ip address add 203.0.113.2/24 dev eth1", "nameserver 192.0.2.1\n", "<nil>", false}, // IPv4 may be on its way
		{"ip route add default via 192.0.2.1", "nameserver 192.0.2.1\n", "<nil>", true},
		{"ip address flush dev eth1", "nameserver 192.0.2.1\n", "<nil>", false},
		{"ip address add 203.0.113.2/24 dev eth1; ip link add eth2 type veth peer name eth3", "nameserver 192.0.2.1\n", "<nil>", false},
	} {
		n.Run(step.command)
		root["run/systemd/resolve/resolv.conf"] = &fstest.MapFile{Data: []byte(step.resolved)}
		var now networkState
		// The kernel takes a moment to report a carrier.
		if !poll(t.Context(), time.Minute, func() bool {
			n.Do(func() { now = lookAtNetwork(root) })
			return fmt.Sprint(now.fault()) == step.fault && now.isComplete() == step.complete
		}) {
			t.Fatalf("after %s: %+v", step.command, now)
		}
	}
}

func TestAnImagesOwnUnitDecidesWhatIsOnline(t *testing.T) {
	root := fstest.MapFS{"etc/systemd/system/network-online.target.wants/NetworkManager-wait-online.service": {}}
	before := onlyDaemonsDecideOnline(root)
	root["usr/lib/systemd/system/network-online.target.requires/vpn.service"] = &fstest.MapFile{}
	if after := onlyDaemonsDecideOnline(root); !before || after {
		t.Errorf("without the unit: %v; with it: %v", before, after)
	}
}
