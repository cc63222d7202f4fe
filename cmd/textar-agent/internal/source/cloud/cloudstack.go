//go:build linux

package cloud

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

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/provider"
	"github.com/textaragent/textar-agent/internal/text/textedit"
)

// cloudStackHost is the name that the network's virtual router gives itself.
const cloudStackHost = "data-server."

// CloudStack serves from the network's virtual router, which a network need not have.
func CloudStack() Platform { //nolint:revive // it is the product's name
	p := cloudStackLayout("CloudStack", "/latest/")
	p.endpoints, p.optional = []string{"http://" + cloudStackHost}, true
	p.setUp = func(s *service) {
		if s.spec.Endpoint == "" {
			s.dialer.Locate, s.dialer.Needs.DHCP = s.virtualRouter, !s.secondary
		}
	}
	return p
}

// cloudStackLayout is a platform whose directory top holds user-data and meta-data.
func cloudStackLayout(product, top string) Platform {
	return Platform{
		Detect:   func(m *provider.Machine) bool { return strings.HasPrefix(m.DMI("product_name"), product) },
		id:       idAt(top + "meta-data/instance-id"),
		userData: dataAt(top + "user-data"),
		describe: func(ctx context.Context, s *service, d *provider.Description) {
			get := func(parts provider.Parts, name string) string {
				return d.Text(ctx, parts, s.read, top+"meta-data/"+name)
			}
			d.SetHostname(get(provider.Hostname, "local-hostname"))
			d.AddKeys(get(provider.SSHKeys, "public-keys"))
			d.SetPlace("", get(provider.Facts, "availability-zone"))
			d.AddPrivate(get(provider.Facts, "local-ipv4"))
			d.AddPublic(get(provider.Facts, "public-ipv4"))
		},
	}
}

// virtualRouter finds the service by its name, else as the DHCP server, else as the gateway.
func (s *service) virtualRouter(ctx context.Context, link provider.Link) netip.Addr {
	if link.Card != "" {
		return cmp.Or(link.DHCPServer, link.Gateway)
	}
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	if addrs, err := net.DefaultResolver.LookupNetIP(ctx, "ip4", cloudStackHost); err == nil && len(addrs) > 0 {
		return addrs[0].Unmap()
	}
	return cmp.Or(s.dhcpServer(), s.gateway())
}

// dhcpServer reads the leases that networkd and NetworkManager keep.
func (s *service) dhcpServer() netip.Addr {
	for _, daemon := range []struct{ dir, key string }{
		{"/run/systemd/netif/leases/", "SERVER_ADDRESS"},
		{"/run/NetworkManager/devices/", "dhcp4.dhcp_server_identifier"},
	} {
		leases, _ := os.ReadDir(s.m.Path(daemon.dir))
		for _, lease := range leases {
			server := textedit.Variable(s.m.Text(daemon.dir+lease.Name()), daemon.key)
			if addr, err := netip.ParseAddr(server); err == nil {
				return addr
			}
		}
	}
	return netip.Addr{}
}

// gateway returns that of the kernel's first default route.
func (s *service) gateway() netip.Addr {
	for line := range strings.Lines(s.m.Text("/proc/net/route")) {
		if f := strings.Fields(line); len(f) > 2 && f[1] == "00000000" {
			if n, err := strconv.ParseUint(f[2], 16, 32); err == nil && n != 0 {
				return netip.AddrFrom4([4]byte(binary.NativeEndian.AppendUint32(nil, uint32(n))))
			}
		}
	}
	return netip.Addr{}
}
