//go:build linux

package cloud

import (
	"context"
	"errors"
	"io/fs"
	"net"
	"os"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/provider"
	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/seed"
	"github.com/textaragent/textar-agent/internal/host/network"
)

// LXD and Incus talk to their containers and VMs through a socket.
func LXD() Platform {
	return Platform{
		Detect:    onLXD,
		endpoints: []string{"http://socket"},
		optional:  true, // the host can switch the socket off
		setUp:     func(s *service) { s.dialer.Connect = s.dialLXD },
		id:        lxdID,
		userData: func(ctx context.Context, s *service) ([]byte, error) {
			return provider.OrNone(s.lxdSetting(ctx, "user-data", s.m.MaxSize))
		},
		describe: describeLXD,
		values:   lxdValues,
		find:     findLXD,
		report:   reportToLXD,
	}
}

// lxdSocket returns the socket's path, or "" if there is none.
func lxdSocket(m *provider.Machine) string {
	for _, name := range []string{"/dev/incus/sock", "/dev/lxd/sock"} {
		if info, err := os.Stat(m.Path(name)); err == nil && info.Mode().Type() == fs.ModeSocket {
			return m.Path(name)
		}
	}
	return ""
}

// onLXD also knows a VM whose guest agent is installed, and has yet to make the socket.
func onLXD(m *provider.Machine) bool {
	if lxdSocket(m) != "" {
		return true
	}
	ports, _ := os.ReadDir(m.Path("/sys/class/virtio-ports"))
	names := []string{"com.canonical.lxd", "org.linuxcontainers.lxd", "org.linuxcontainers.incus"}
	return slices.ContainsFunc(ports, func(port os.DirEntry) bool {
		return slices.Contains(names, m.Text("/sys/class/virtio-ports/"+port.Name()+"/name"))
	}) && slices.ContainsFunc([]string{"incus-agent.service", "lxd-agent.service"}, func(unit string) bool {
		return m.Exists("/usr/lib/systemd/system/"+unit) || m.Exists("/etc/systemd/system/"+unit)
	})
}

func findLXD(_ context.Context, s *service) []provider.Source {
	if !onLXD(s.m.Machine) {
		return nil
	}
	return []provider.Source{s.source()}
}

func (s *service) dialLXD(ctx context.Context, _, _ string) (net.Conn, error) {
	path := lxdSocket(s.m.Machine)
	if path == "" {
		return nil, errors.New("the guest agent has not made its socket")
	}
	return new(net.Dialer).DialContext(ctx, "unix", path)
}

// reportToLXD has no word for a failure, so the instance then stays "Running".
func reportToLXD(ctx context.Context, s *service, failure error) error {
	if failure == nil && lxdSocket(s.m.Machine) != "" {
		return s.patch(ctx, "/1.0", `{"state":"Ready"}`)
	}
	return nil
}

// lxdSetting is a [provider.ReadFunc] for a key of the instance, under its new name or its old one.
func (s *service) lxdSetting(ctx context.Context, key string, limit int64) ([]byte, error) {
	data, err := s.read(ctx, "/1.0/config/cloud-init."+key, limit)
	if errors.Is(err, fs.ErrNotExist) {
		return s.read(ctx, "/1.0/config/user."+key, limit)
	}
	return data, err
}

func lxdID(ctx context.Context, s *service) (string, error) {
	meta, err := seed.ReadMetaData(ctx, s.read, "/1.0/meta-data")
	if err != nil {
		return "", err
	}
	return provider.CleanID(meta.ID)
}

// lxdValues reads the instance's user.* settings, and then its meta-data.
func lxdValues(ctx context.Context, s *service, v *provider.Values) error {
	const prefix = "/1.0/config/user."
	var paths, keys []string
	data, err := s.read(ctx, "/1.0/config", provider.MetaLimit)
	if err == nil {
		err = provider.DecodeJSON("/1.0/config", data, &paths)
	}
	for _, path := range paths {
		if key, ok := strings.CutPrefix(path, prefix); ok {
			keys = append(keys, key)
		}
	}
	if err == nil {
		err = v.ReadFiles(ctx, s.read, prefix, keys)
	}
	if err != nil {
		return err
	}
	return v.ReadYAML(ctx, s.read, "/1.0/meta-data")
}

func describeLXD(ctx context.Context, s *service, d *provider.Description) {
	d.SetMetaData(d.YAML("meta-data", d.Text(ctx, provider.Hostname|provider.SSHKeys|provider.Facts, s.read, "/1.0/meta-data")))
	d.ReadNetwork(ctx, s.lxdSetting, "network-config", network.Parse)
}
