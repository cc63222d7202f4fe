//go:build linux

package seed

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"strings"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/provider"
	"github.com/textaragent/textar-agent/internal/fetch"
	"github.com/textaragent/textar-agent/internal/host/network"
	"github.com/textaragent/textar-agent/internal/text/safetext"
	"github.com/textaragent/textar-agent/internal/text/savedtext"
	"github.com/textaragent/textar-agent/policy"
)

// noCloud is a seed: the files user-data and meta-data, side by side.
type noCloud struct {
	provider.Source
	m *provider.Machine
	// The seed is either at a URL or in local files.
	url   string
	files provider.ReadFunc
	// pointer, if set, is the local seed whose seedfrom led here.
	pointer provider.ReadFunc
	// given overrides the seed's meta-data.
	given Config
}

// FindNoCloud gives each place a Ref of its own, so that a seed left in the
// image never answers for a drive that was removed.
func FindNoCloud(ctx context.Context, s *Search, spec policy.Source) []provider.Source {
	line, serial := parseSeedLine(s.Text("/proc/cmdline")), parseSeedLine(s.DMI("product_serial"))
	given := Config{cmp.Or(line.ID, serial.ID), cmp.Or(line.from, serial.from), cmp.Or(line.hostname, serial.hostname)}
	seed := func(place, detail string, files provider.ReadFunc) noCloud {
		return noCloud{Source: provider.Source{Ref: spec.Name + " " + place, Detail: detail}, m: s.Machine, files: files, given: given}
	}

	var seeds []provider.Source
	devices, drive, err := s.labelled(ctx, noCloudLabel)
	if given.from != "" {
		seeds = seed("seedfrom", "", drive).follow(given.from)
	}
	if err != nil {
		seeds = append(seeds, provider.Broken(spec.Name+" drive", devices, err)...)
	} else if drive != nil {
		seeds = append(seeds, seed("drive", devices, drive).resolve(ctx)...)
	}
	// Raspberry Pi OS keeps its seed on the boot partition.
	for _, dir := range []string{"/var/lib/cloud/seed/nocloud", "/var/lib/cloud/seed/nocloud-net", "/boot/firmware"} {
		if files := seedDir(s.Machine, dir); files != nil {
			seeds = append(seeds, seed(dir, "", files).resolve(ctx)...)
		}
	}
	if spec.Endpoint != "" {
		seeds = append(seeds, seed("endpoint", "", nil).follow(spec.Endpoint)...)
	}
	return seeds
}

// resolve returns a drive's or directory's seed, or the one it points to.
func (n noCloud) resolve(ctx context.Context) []provider.Source {
	// A fault here is left for InstanceID to report: user-data that is not a
	// bundle is no concern of ours, whatever lies beside it.
	meta, _ := ReadMetaData(ctx, n.files, "meta-data")
	n.given.ID = cmp.Or(n.given.ID, meta.ID)
	if meta.from != "" {
		return n.follow(meta.from)
	}
	return n.found()
}

// follow returns the seed that a seedfrom value names.
func (n noCloud) follow(from string) []provider.Source {
	from = expandDMI(n.m, from)
	n.pointer = n.files
	if fetch.IsURL(from) {
		n.url, n.Detail, n.Network, n.Needs = from, fetch.Redact(seedURL(from, "")), true, provider.NeedsOf(seedURL(from, ""))
		return n.found()
	}
	dir, ok := LocalPath(from)
	if !ok {
		// Not a failure: cloud-init knows more schemes, and then passes on what it got.
		n.m.Logf("%s: passed over, as seedfrom is not an http(s) URL or an absolute path", n.Ref)
		return nil
	}
	n.Detail, n.files = safetext.Escape(dir), seedDir(n.m, dir)
	if n.files == nil {
		n.m.Logf("%s: there is no user-data or meta-data in %q", n.Ref, dir)
		return nil
	}
	return n.found()
}

func (n noCloud) found() []provider.Source {
	n.InstanceID, n.UserData, n.Describe = n.instanceID, n.userData, n.describe
	n.Values = n.values
	return []provider.Source{n.Source}
}

func (n noCloud) read(ctx context.Context, name string, limit int64) ([]byte, error) {
	if n.url == "" {
		return n.files(ctx, name, limit)
	}
	return n.m.Get(ctx, seedURL(n.url, name), fetch.Options{MaxSize: limit, Dial: provider.Dialer{Machine: n.m, Needs: n.Needs}.During(ctx)})
}

// seedDir returns nil when the directory holds no seed.
func seedDir(m *provider.Machine, dir string) provider.ReadFunc {
	if !m.Exists(path.Join(dir, "user-data")) && !m.Exists(path.Join(dir, "meta-data")) {
		return nil
	}
	return func(_ context.Context, name string, limit int64) ([]byte, error) {
		return provider.ReadIn(m.Dir(), path.Join(dir, name), limit)
	}
}

// seedURL puts a file's name in place of %s, or else at the end.
func seedURL(base, name string) string {
	switch {
	case strings.Contains(base, "%s"):
		return strings.ReplaceAll(base, "%s", name)
	case strings.Contains(base, "?") || strings.HasSuffix(base, "/"):
		return base + name
	}
	return base + "/" + name
}

func (n noCloud) instanceID(ctx context.Context) (string, error) {
	if n.given.ID != "" {
		return provider.CleanID(n.given.ID)
	}
	meta, err := ReadMetaData(ctx, n.read, "meta-data")
	if errors.Is(err, fs.ErrNotExist) {
		// A seed may lack meta-data, but with neither file there is no seed.
		_, err = n.read(ctx, "user-data", 1)
		if errors.Is(err, fs.ErrNotExist) {
			return "", fmt.Errorf("there is neither meta-data nor user-data: %w", provider.ErrNotPresent)
		} else if errors.Is(err, provider.ErrTooLarge) {
			err = nil
		}
	}
	if err != nil {
		return "", err
	}
	return n.m.IDOrOwn(meta.ID)
}

func (n noCloud) userData(ctx context.Context) ([]byte, error) {
	data, err := n.read(ctx, "user-data", n.m.MaxSize)
	if errors.Is(err, fs.ErrNotExist) {
		n.m.Logf("%s: the seed has no file named user-data", n.Name())
	}
	return provider.OrNone(data, err)
}

func (n noCloud) describe(ctx context.Context, d *provider.Description) {
	d.SetHostname(n.given.hostname)
	// The local seed goes first, as its network may be what reaches the other.
	if n.pointer != nil {
		readSeed(ctx, d, n.pointer)
	}
	if d.Network != nil && n.m.Links != nil && n.url != "" {
		// The other cannot be reached until that network is up, so it has to be asked later.
		d.TimedOut = d.Wants(provider.Hostname | provider.SSHKeys | provider.Facts)
		return
	}
	readSeed(ctx, d, n.read)
}

// values reads the keys of meta-data. The local seed goes first, as for a description.
func (n noCloud) values(ctx context.Context, v *provider.Values) error {
	if n.pointer != nil {
		if err := v.ReadYAML(ctx, n.pointer, "meta-data"); err != nil {
			return err
		}
	}
	return v.ReadYAML(ctx, n.read, "meta-data")
}

// readSeed adds what a seed says to what is known already.
func readSeed(ctx context.Context, d *provider.Description, read provider.ReadFunc) {
	d.SetMetaData(d.YAML("meta-data", d.Text(ctx, provider.Hostname|provider.SSHKeys|provider.Facts, read, "meta-data")))
	if d.Network == nil {
		d.ReadNetwork(ctx, read, "network-config", network.Parse)
	}
	missing := d.Missing()
	if missing == 0 {
		return
	}
	// Proxmox and Raspberry Pi Imager put these in a cloud-config of their own.
	data, _ := read(ctx, "user-data", provider.MetaLimit)
	data = savedtext.UTF8(data)
	if !bytes.HasPrefix(data, []byte("#cloud-config")) {
		return
	}
	config, keys := d.YAML("user-data", string(data)), len(d.SSHKeys)
	d.SetHostname(cmp.Or(config["fqdn"].Text(), config["hostname"].Text()))
	d.AddKeys(provider.TextsIn(config["ssh_authorized_keys"])...)
	d.FromUserData |= missing &^ d.Missing()
	if len(d.SSHKeys) > keys {
		d.FromUserData |= provider.SSHKeys
	}
}
