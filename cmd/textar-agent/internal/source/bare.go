//go:build linux

package source

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/provider"
	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/seed"
	"github.com/textaragent/textar-agent/internal/fetch"
	"github.com/textaragent/textar-agent/internal/text/platform"
	"github.com/textaragent/textar-agent/policy"
)

// This file has the sources that are a bare file or URL. They give user-data, and
// say nothing about the machine.

// fileSource returns the source for name under dir, if there is such a file.
func fileSource(s *seed.Search, src provider.Source, dir, name string) []provider.Source {
	if !provider.ExistsIn(dir, name) {
		return nil
	}
	src.InstanceID = s.OwnID
	src.UserData = func(context.Context) ([]byte, error) {
		data, err := provider.ReadIn(dir, name, s.MaxSize)
		if errors.Is(err, fs.ErrNotExist) {
			return nil, fmt.Errorf("%s is gone: %w", name, provider.ErrNotPresent)
		}
		return provider.OrNone(data, err)
	}
	return []provider.Source{src}
}

// bundleFiles are the places in an image where the source named file looks.
func bundleFiles() []string {
	return []string{"/etc/textar-agent/bundle.textar", "/boot/textar/bundle.textar", "/boot/firmware/bundle.textar"}
}

func findFiles(_ context.Context, s *seed.Search, _ policy.Source) []provider.Source {
	var found []provider.Source
	for _, name := range bundleFiles() {
		found = append(found, fileSource(s, provider.Source{Ref: "file " + name}, s.Dir(), name)...)
	}
	return found
}

// findListedFile finds {file: PATH}. Like every path in a policy, it is the host's.
func findListedFile(_ context.Context, s *seed.Search, spec policy.Source) []provider.Source {
	return fileSource(s, provider.Source{Ref: "file " + spec.File}, "/", spec.File)
}

// findCredential finds the systemd credential where LoadCredential= would. The units
// do without that setting, since it costs each of them a mount. A drop-in may add it.
func findCredential(_ context.Context, s *seed.Search, _ policy.Source) []provider.Source {
	const name = "textar.bundle"
	src := provider.Source{Ref: "credential"}
	if s.Credentials != "" {
		if found := fileSource(s, src, "/", filepath.Join(s.Credentials, name)); found != nil {
			return found
		}
	}
	for _, dir := range platform.CredentialDirs() {
		if found := fileSource(s, src, s.Dir(), dir+"/"+name); found != nil {
			return found
		}
	}
	return nil
}

const fwCfgDir = "/sys/firmware/qemu_fw_cfg"

func findFwCfg(ctx context.Context, s *seed.Search, _ policy.Source) []provider.Source {
	// The directory appears before its entries do, so udev may be halfway
	// through loading the module. modprobe waits for that to finish.
	const name = fwCfgDir + "/by_name/opt/textar/bundle/raw"
	if !s.Exists(name) && s.Text("/sys/module/qemu_fw_cfg/initstate") != "live" && hasFwCfgDevice(s.Machine) {
		s.Modprobe(ctx, "qemu_fw_cfg")
	}
	return fileSource(s, provider.Source{Ref: "fw_cfg"}, s.Dir(), name)
}

// hasFwCfgDevice spares other machines a run of modprobe. ACPI calls the device
// QEMU0002, and a device tree calls it fw-cfg.
func hasFwCfgDevice(m *provider.Machine) bool {
	devices, _ := os.ReadDir(m.Path("/sys/bus/platform/devices"))
	return slices.ContainsFunc(devices, func(d os.DirEntry) bool {
		return strings.HasPrefix(d.Name(), "QEMU0002") || strings.HasSuffix(d.Name(), "fw-cfg")
	})
}

// urlSource returns the source for user-data on the user's own web server.
func urlSource(s *seed.Search, src provider.Source, url string) []provider.Source {
	src.Network, src.InstanceID = true, s.OwnID
	src.UserData = func(ctx context.Context) ([]byte, error) {
		data, err := s.Get(ctx, url, fetch.Options{MaxSize: s.MaxSize, Version: s.Version, Downloaded: s.Downloaded})
		if fetch.Status(err) == http.StatusNotFound {
			// Unlike a cloud's 404, this one is often a typing mistake.
			s.Logf("no user-data: %v", err)
		}
		return provider.OrNone(data, err)
	}
	return []provider.Source{src}
}

func findListedURL(_ context.Context, s *seed.Search, spec policy.Source) []provider.Source {
	return urlSource(s, provider.Source{Ref: "url " + fetch.Redact(spec.URL)}, spec.URL)
}

// findCmdline finds the URL or the file that the kernel command line names.
func findCmdline(_ context.Context, s *seed.Search, _ policy.Source) []provider.Source {
	const ref = "cmdline"
	value := seed.Parameter(s.Text("/proc/cmdline"), "textar.url")
	if value == "" {
		return nil
	}
	if fetch.IsURL(value) {
		return urlSource(s, provider.Source{Ref: ref, Detail: fetch.Redact(value)}, value)
	}
	path, ok := seed.LocalPath(value)
	if !ok {
		return provider.Broken(ref, "", errors.New("textar.url on the kernel command line must be an http(s) URL or an absolute path"))
	}
	found := fileSource(s, provider.Source{Ref: ref, Detail: path}, s.Dir(), path)
	if found == nil {
		s.Logf("textar.url on the kernel command line names %q, which does not exist", path)
	}
	return found
}
