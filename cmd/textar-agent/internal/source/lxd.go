//go:build linux

package source

import (
	"context"
	"errors"
	"io/fs"
	"net"
	"os"
	"slices"

	"github.com/textaragent/textar-agent/internal/host/network"
	"github.com/textaragent/textar-agent/policy"
)

// lxd is the socket through which LXD and Incus talk to their containers and VMs.
type lxd struct{ *service }

// lxdSocket returns the socket's path, or "" if there is none.
func (m *Machine) lxdSocket() string {
	for _, name := range []string{"/dev/incus/sock", "/dev/lxd/sock"} {
		if info, err := os.Stat(m.path(name)); err == nil && info.Mode().Type() == fs.ModeSocket {
			return m.path(name)
		}
	}
	return ""
}

// onLXD also knows a VM whose guest agent is installed, and has yet to make the socket.
func onLXD(m *Machine) bool {
	if m.lxdSocket() != "" {
		return true
	}
	ports, _ := os.ReadDir(m.path("/sys/class/virtio-ports"))
	names := []string{"com.canonical.lxd", "org.linuxcontainers.lxd", "org.linuxcontainers.incus"}
	return slices.ContainsFunc(ports, func(port os.DirEntry) bool {
		return slices.Contains(names, m.text("/sys/class/virtio-ports/"+port.Name()+"/name"))
	}) && slices.ContainsFunc([]string{"incus-agent.service", "lxd-agent.service"}, func(unit string) bool {
		return existsIn(m.root(), "/usr/lib/systemd/system/"+unit) || existsIn(m.root(), "/etc/systemd/system/"+unit)
	})
}

func findLXD(_ context.Context, s *search, spec policy.Source) []provider {
	if !onLXD(s.Machine) {
		return nil
	}
	return []provider{newLXD(s.newService(spec))}
}

func newLXD(s *service) lxd {
	s.at("http://socket")
	s.network = false
	s.connect = func(ctx context.Context, _, _ string) (net.Conn, error) {
		path := s.m.lxdSocket()
		if path == "" {
			return nil, errNoSocket
		}
		return new(net.Dialer).DialContext(ctx, "unix", path)
	}
	// The host can switch the socket off.
	s.optional()
	return lxd{s}
}

var errNoSocket = errors.New("the guest agent has not made its socket")

// reportToLXD has no word for a failure, so the instance then stays "Running".
func reportToLXD(ctx context.Context, s *service, failure error) error {
	if failure == nil && s.m.lxdSocket() != "" {
		return newLXD(s).patch(ctx, "/1.0", `{"state":"Ready"}`)
	}
	return nil
}

// setting is a [readFunc] for a key of the instance, under its new name or its old one.
func (l lxd) setting(ctx context.Context, key string, limit int64) ([]byte, error) {
	data, err := l.read(ctx, "/1.0/config/cloud-init."+key, limit)
	if errors.Is(err, fs.ErrNotExist) {
		return l.read(ctx, "/1.0/config/user."+key, limit)
	}
	return data, err
}

func (l lxd) InstanceID(ctx context.Context) (string, error) {
	data, err := l.read(ctx, "/1.0/meta-data", metaLimit)
	if err != nil {
		return "", err
	}
	meta, err := parseMetaData(data)
	if err != nil {
		return "", err
	}
	return cleanID(meta.id)
}

func (l lxd) UserData(ctx context.Context) ([]byte, error) {
	return orNone(l.setting(ctx, "user-data", l.m.MaxSize))
}

func (l lxd) describe(ctx context.Context, d *description) {
	d.setMetaData(d.yaml("meta-data", d.text(ctx, Hostname|SSHKeys|Facts, l.read, "/1.0/meta-data")))
	d.readNetwork(ctx, l.setting, "network-config", network.Parse)
}
