//go:build linux

package ephemeral

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"

	"github.com/textaragent/textar-agent/internal/test/testenv"
	"github.com/textaragent/textar-agent/internal/test/vmtest"
)

// A rig is a machine with two cards, in a network namespace of its own. Their
// wires end at far0 and far1, in another namespace. Neither has a way out.
type rig struct {
	*testing.T
	far  *vmtest.Network
	temp *Network
}

// inNamespace runs the test again in a new process and network namespace, and calls test there.
func inNamespace(t *testing.T, test func(r rig)) {
	testenv.NeedRoot(t)
	testenv.NeedTool(t, "dnsmasq")
	near, err := os.Open("/proc/thread-self/ns/net")
	if err != nil {
		testenv.Missing(t, err.Error())
	}
	defer near.Close()
	far := vmtest.NewNetwork(t) // this skips the test if namespaces cannot be made
	if os.Getenv("EPHEMERAL_TEST_NAMESPACE") == "" {
		t.Parallel()
		cmd := testenv.Command(t, os.Args[0], "-test.run=^"+t.Name()+"$", "-test.timeout=90s")
		cmd.Env = append(os.Environ(), "EPHEMERAL_TEST_NAMESPACE=1")
		cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET}
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("%v\n%s", err, out)
		}
		return
	}
	for i := range 2 {
		far.Run(fmt.Sprintf("ip link add far%d type veth peer name eth%[1]d netns /proc/%d/fd/%d; ip link set far%[1]d up", i, os.Getpid(), near.Fd()))
	}
	r := rig{t, far, &Network{Cards: func() []string { return []string{"eth0", "eth1", "gone"} }, Log: t.Logf}}
	t.Cleanup(func() { r.temp.Close() })
	test(r)
}

func (r rig) sh(command string) string {
	r.Helper()
	out, err := testenv.Command(r.T, "sh", "-ec", command).CombinedOutput()
	if err != nil {
		r.Fatalf("%s: %v\n%s", command, err, out)
	}
	return string(out)
}

func (r rig) state() string {
	return r.sh("ip -o link | grep -o '[<,]UP[,>]' || :; ip -br address | cut -c32-; ip route; ip -6 route; grep -r . /proc/sys/net/ipv[46]/conf/eth? 2>&1 || :")
}

// reach connects as the sources do, through each card that has an address, and returns the link that works.
func (r rig) reach(methods Methods, address string) Link {
	r.Helper()
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(20 * time.Millisecond) {
		for _, link := range r.temp.Links(methods) {
			dialer := net.Dialer{Timeout: time.Second, Control: func(_, _ string, socket syscall.RawConn) (err error) {
				return errors.Join(socket.Control(func(fd uintptr) { err = syscall.BindToDevice(int(fd), link.Card) }), err)
			}}
			if conn, err := dialer.Dial("tcp", address); err == nil {
				conn.Close()
				return link
			}
		}
	}
	r.Fatalf("%s was not reached:\n%s", address, r.sh("ip address; ip route"))
	return Link{}
}

func (r rig) closeAndCompare(before string) {
	r.Helper()
	if err := r.temp.Close(); err != nil {
		r.Error(err)
	}
	if links := r.temp.Links(Methods{DHCP: true}); links != nil {
		r.Errorf("a closed network has %v", links)
	}
	if after := r.state(); after != before {
		r.Errorf("before:\n%s\nafter:\n%s", before, after)
	}
}

// serve makes a service that answers only through one wire, and only by way of a gateway.
func (r rig) serve(wire string) string {
	r.far.Run(`ip address add 203.0.113.9/32 dev lo
		echo 1 >/proc/sys/net/ipv4/conf/all/arp_ignore
		ip rule add to 203.0.113.9 iif ` + wire + ` lookup local pref 1
		ip rule add to 203.0.113.9 iif lo lookup local pref 2
		ip rule add to 203.0.113.9 blackhole pref 3
		ip rule add lookup local pref 4
		ip rule del pref 0`)
	return r.far.Listen("203.0.113.9:80").Addr().String()
}

func TestServiceBehindTheSecondCard(t *testing.T) {
	inNamespace(t, func(r rig) {
		r.sh("echo 1 >/proc/sys/net/ipv4/conf/all/rp_filter")
		r.far.Run("ip address add 192.0.2.1/24 dev far0; ip address add 198.51.100.1/24 dev far1")
		r.far.Dnsmasq("--dhcp-range=192.0.2.10,192.0.2.10", "--dhcp-range=198.51.100.10,198.51.100.10", "--dhcp-option=245,cb:00:71:10")
		service, before := r.serve("far1"), r.state()
		// The first card's default route is the better one.
		r.far.Run("ip link set far1 down")
		for cards := range 2 {
			for len(r.temp.Links(Methods{DHCP: true})) <= cards {
				time.Sleep(20 * time.Millisecond)
			}
			r.far.Run("ip link set far1 up")
		}
		router := netip.MustParseAddr("198.51.100.1")
		if got, want := r.reach(Methods{DHCP: true}, service), (Link{"eth1", router, router, netip.MustParseAddr("203.0.113.16")}); got != want {
			r.Errorf("got %v, want %v", got, want)
		}
		r.closeAndCompare(before)
	})
}

func TestALaterLeaseDoesNotTakeOverTheRoute(t *testing.T) {
	inNamespace(t, func(r rig) {
		r.far.Run("ip address add 192.0.2.1/24 dev far0; ip address add 198.51.100.1/24 dev far1")
		r.far.Dnsmasq("--dhcp-range=192.0.2.10,192.0.2.10", "--dhcp-range=198.51.100.10,198.51.100.10")
		r.far.Run("ip link set far0 down")
		r.reach(Methods{DHCP: true}, r.serve("far1"))
		r.far.Run("ip link set far0 up")
		for len(r.temp.Links(Methods{})) < 2 {
			time.Sleep(20 * time.Millisecond)
		}
		if got := r.sh("ip route get 203.0.113.9"); !strings.Contains(got, "dev eth1") {
			r.Errorf("the route moved: %s", got)
		}
	})
}

func TestLeaseOfOneAddressWithClasslessRoutes(t *testing.T) {
	inNamespace(t, func(r rig) {
		r.far.Run("ip address add 192.0.2.1/24 dev far0")
		r.far.Dnsmasq("--dhcp-range=192.0.2.10,192.0.2.10", "--dhcp-option=1,255.255.255.255", "--dhcp-option=3,192.0.2.99",
			"--dhcp-option=121,0.0.0.0/0,192.0.2.1,192.0.2.1/32,0.0.0.0,0.0.0.0/0,192.0.2.1")
		service, before := r.serve("far0"), r.state()
		r.reach(Methods{DHCP: true}, service)
		if got := r.sh("ip address; ip route"); !strings.Contains(got, "192.0.2.10/32") || strings.Contains(got, "192.0.2.99") {
			r.Errorf("want a /32, and no route by the router option:\n%s", got)
		}
		r.closeAndCompare(before)
	})
}

func TestIPv6Only(t *testing.T) {
	inNamespace(t, func(r rig) {
		r.sh("echo 1 >/proc/sys/net/ipv6/conf/all/forwarding")
		r.far.Run("ip address add 2001:db8::1/64 dev far1 nodad; ip address add 2001:db8:9::9/128 dev lo")
		r.far.Dnsmasq("--enable-ra", "--dhcp-range=2001:db8::,ra-only")
		service, before := r.far.Listen("[2001:db8:9::9]:80").Addr().String(), r.state()
		r.reach(Methods{DHCP: true, IPv6: true}, service)
		r.closeAndCompare(before)
	})
}

func TestLinkLocalSendsNoDHCP(t *testing.T) {
	inNamespace(t, func(r rig) {
		r.far.Run("ip address add 169.254.255.7/16 dev far0; ip address add 192.0.2.1/24 dev far0")
		server := r.far.Dnsmasq("--dhcp-range=192.0.2.10,192.0.2.10")
		service, before := r.far.Listen("169.254.255.7:80").Addr().String(), r.state()
		r.reach(Methods{LinkLocal: true}, service)
		r.closeAndCompare(before)
		if strings.Contains(server.Log(), "DHCPDISCOVER") {
			r.Error("a lease was asked for")
		}
	})
}

func TestCardOfANetworkRootIsLeftAlone(t *testing.T) {
	inNamespace(t, func(r rig) {
		r.sh(`echo 1 >/proc/sys/net/ipv6/conf/eth0/disable_ipv6
			ip link set eth0 up; ip address add 192.0.2.77/24 dev eth0; ip route add default via 192.0.2.1`)
		r.far.Run("ip address add 192.0.2.1/24 dev far0; ip address add 198.51.100.1/24 dev far1")
		server := r.far.Dnsmasq("--dhcp-range=192.0.2.10,192.0.2.10", "--dhcp-range=198.51.100.10,198.51.100.10")
		service, before := r.serve("far1"), r.state()
		r.reach(Methods{DHCP: true}, service)
		if got := r.sh("ip route get 203.0.113.200"); !strings.Contains(got, "dev eth0") {
			r.Errorf("the root's route was displaced: %s", got)
		}
		r.closeAndCompare(before)
		if strings.Contains(server.Log(), "DHCPDISCOVER(far0)") {
			r.Error("a lease was asked for on the root's card")
		}
	})
}

func TestCarrierThatComesLate(t *testing.T) {
	inNamespace(t, func(r rig) {
		r.far.Run("ip address add 192.0.2.1/24 dev far0")
		r.far.Dnsmasq("--dhcp-range=192.0.2.10,192.0.2.10")
		r.far.Run("ip link set far0 down; ip link set far1 down")
		r.temp.Links(Methods{DHCP: true})
		for !strings.Contains(r.sh("ip link show eth1"), "NO-CARRIER") {
			time.Sleep(20 * time.Millisecond)
		}
		r.far.Run("ip link set far0 up")
		r.reach(Methods{DHCP: true}, r.serve("far0"))
	})
}

func FuzzReadLease(f *testing.F) {
	for _, address := range []string{"192.0.2.10", "0.0.0.0", "127.0.0.1", "224.0.0.1", "255.255.255.255"} {
		for _, routes := range []string{"", "\x18\xc0\x00\x02\x00\x00\x00\x00", "\x21\x01", "\x09\xff\xff\x7f\x00\x00\x01"} {
			ack, err := dhcpv4.New(dhcpv4.WithYourIP(net.ParseIP(address)), dhcpv4.WithNetmask(net.IPMask{255, 0, 255, 0}),
				dhcpv4.WithGeneric(dhcpv4.OptionClasslessStaticRoute, []byte(routes)), dhcpv4.WithGeneric(optionWireserver, []byte{1}))
			if err != nil {
				f.Fatal(err)
			}
			f.Add(ack.ToBytes())
		}
	}
	f.Fuzz(func(t *testing.T, packet []byte) {
		ack, err := dhcpv4.FromBytes(packet)
		if err != nil {
			return
		}
		l, err := readLease(ack)
		if a := l.address.Addr(); err == nil && (!a.Is4() || a.IsLoopback() || a.IsMulticast() || a.IsUnspecified() || l.address.Bits() < 1) {
			t.Errorf("the address is %v", l.address)
		}
		for _, r := range l.routes {
			if !r.to.IsValid() || r.to != r.to.Masked() || r.gateway.IsLoopback() {
				t.Errorf("a route is %v", r)
			}
		}
	})
}
