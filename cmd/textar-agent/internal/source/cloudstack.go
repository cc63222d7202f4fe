//go:build linux

package source

import (
	"cmp"
	"context"
	"encoding/binary"
	"net"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"time"
)

// cloudStackHost is the name that the network's virtual router gives itself.
const cloudStackHost = "data-server."

type cloudStack struct {
	*service
	// top is the directory that holds user-data and meta-data.
	top string
}

func onCloudStack(m *Machine) bool { return strings.HasPrefix(m.dmi("product_name"), "CloudStack") }

func newCloudStack(s *service) provider {
	if s.at("http://" + cloudStackHost); !s.overridden {
		s.locate, s.needs.DHCP = s.m.virtualRouter, !s.secondary
	}
	// A network need not have a virtual router.
	s.optional()
	return cloudStack{s, "/latest/"}
}

func (c cloudStack) InstanceID(ctx context.Context) (string, error) {
	return c.readID(ctx, c.top+"meta-data/instance-id")
}

func (c cloudStack) UserData(ctx context.Context) ([]byte, error) {
	return c.readUserData(ctx, c.top+"user-data")
}

func (c cloudStack) describe(ctx context.Context, d *description) {
	get := func(parts Parts, name string) string { return d.text(ctx, parts, c.read, c.top+"meta-data/"+name) }
	d.setHostname(get(Hostname, "local-hostname"))
	d.addKeys(get(SSHKeys, "public-keys"))
	d.setPlace("", get(Facts, "availability-zone"))
	d.addPrivate(get(Facts, "local-ipv4"))
	d.addPublic(get(Facts, "public-ipv4"))
}

// virtualRouter finds the service by its name, else as the DHCP server, else as the gateway.
func (m *Machine) virtualRouter(ctx context.Context, link Link) netip.Addr {
	if link.Card != "" {
		return cmp.Or(link.DHCPServer, link.Gateway)
	}
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	if addrs, err := net.DefaultResolver.LookupNetIP(ctx, "ip4", cloudStackHost); err == nil && len(addrs) > 0 {
		return addrs[0].Unmap()
	}
	return cmp.Or(m.dhcpServer(), m.gateway())
}

// dhcpServer reads the leases that networkd and NetworkManager keep.
func (m *Machine) dhcpServer() netip.Addr {
	for _, daemon := range []struct{ dir, key string }{
		{"/run/systemd/netif/leases/", "SERVER_ADDRESS="},
		{"/run/NetworkManager/devices/", "dhcp4.dhcp_server_identifier="},
	} {
		leases, _ := os.ReadDir(m.path(daemon.dir))
		for _, lease := range leases {
			for line := range strings.SplitSeq(m.text(daemon.dir+lease.Name()), "\n") {
				value, isKey := strings.CutPrefix(line, daemon.key)
				if addr, err := netip.ParseAddr(value); isKey && err == nil {
					return addr
				}
			}
		}
	}
	return netip.Addr{}
}

// gateway returns that of the kernel's first default route.
func (m *Machine) gateway() netip.Addr {
	for line := range strings.Lines(m.text("/proc/net/route")) {
		if f := strings.Fields(line); len(f) > 2 && f[1] == "00000000" {
			if n, err := strconv.ParseUint(f[2], 16, 32); err == nil && n != 0 {
				return netip.AddrFrom4([4]byte(binary.NativeEndian.AppendUint32(nil, uint32(n))))
			}
		}
	}
	return netip.Addr{}
}
