//go:build linux

package source

import (
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/provider"
	"github.com/textaragent/textar-agent/internal/test/testenv"
	"github.com/textaragent/textar-agent/policy"
)

// inNamespace runs the test again in an empty network namespace, and reports
// whether this is that run. There it first gives ip the commands.
func inNamespace(t *testing.T, commands string) bool {
	testenv.NeedRoot(t)
	ip, unshare := testenv.NeedTool(t, "ip"), testenv.NeedTool(t, "unshare")
	inside := os.Getenv("IN_NAMESPACE") == t.Name()
	cmd := testenv.Command(t, ip, "-batch", "-")
	cmd.Stdin = strings.NewReader(commands)
	if !inside {
		if testenv.Command(t, unshare, "--net", "true").Run() != nil {
			testenv.Missing(t, "cannot make a network namespace")
		}
		cmd = testenv.Command(t, unshare, "--net", os.Args[0], "-test.timeout=1m", "-test.run=^"+t.Name()+"$")
		cmd.Env = append(os.Environ(), "IN_NAMESPACE="+t.Name())
	}
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	return inside
}

// The service has a link-local address behind the second of two cards.
func TestServiceBehindTheSecondCard(t *testing.T) {
	if !inNamespace(t, `link set lo up
		link add card0 type veth peer name nothing
		link add card1 type veth peer name service
		address add fe80::10/64 dev card0 nodad
		address add fe80::11/64 dev card1 nodad
		address add fe80::80/64 dev service nodad
		link set card0 up
		link set card1 up
		link set nothing up
		link set service up`) {
		return
	}
	listener, err := net.Listen("tcp", "[fe80::80%service]:80")
	must(t, err)
	defer listener.Close()
	go func() { _ = http.Serve(listener, text("data")) }()
	spec := policy.Source{Name: "hetzner", Endpoint: "http://[fe80::80]"}

	// The cards of a temporary network come up one after the other.
	m := newMachine(t, nil)
	var calls atomic.Int64
	m.Dial, m.Links = nil, func(needs Needs) []provider.Link {
		if needs != (Needs{IPv6: true}) {
			t.Errorf("it needs %+v", needs)
		}
		return []provider.Link{{Card: "card0"}, {Card: "card1"}}[:min(calls.Add(1)-1, 2)]
	}
	wantData(t, only(t, m, spec), "data")

	// The machine's own network is up.
	m.Links = nil
	write(t, m, tree{"/sys/class/net/card0/carrier": "1", "/sys/class/net/card1/carrier": "1"})
	wantData(t, only(t, m, spec), "data")
}

func TestScalewaySourcePort(t *testing.T) {
	if !inNamespace(t, "link set lo up") {
		return
	}
	busy, err := net.Listen("tcp", ":1023")
	must(t, err)
	defer busy.Close()
	m := newMachine(t, nil)
	m.Dial = nil
	wantData(t, mockNamed("scaleway").source(t, m, func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprint(w, netip.MustParseAddrPort(r.RemoteAddr).Port())
	}), "1022")
}
