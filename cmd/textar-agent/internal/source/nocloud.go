//go:build linux

package source

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"strings"

	"github.com/textaragent/textar-agent/internal/fetch"
	"github.com/textaragent/textar-agent/internal/host/network"
	"github.com/textaragent/textar-agent/internal/text/safetext"
	"github.com/textaragent/textar-agent/internal/text/savedtext"
	"github.com/textaragent/textar-agent/policy"
)

// noCloud is a seed: the files user-data and meta-data, side by side.
type noCloud struct {
	label
	dialer
	// The seed is either at a URL or in local files.
	url   string
	files readFunc
	// pointer, if set, is the local seed whose seedfrom led here.
	pointer readFunc
	// given overrides the seed's meta-data.
	given seedConfig
}

// findNoCloud gives each place a Ref of its own, so that a seed left in the
// image never answers for a drive that was removed.
func findNoCloud(ctx context.Context, s *search, spec policy.Source) []provider {
	line, serial := parseSeedLine(s.text("/proc/cmdline")), parseSeedLine(s.dmi("product_serial"))
	given := seedConfig{cmp.Or(line.id, serial.id), cmp.Or(line.from, serial.from), cmp.Or(line.hostname, serial.hostname)}
	seed := func(place, detail string, files readFunc) noCloud {
		return noCloud{label: label{ref: spec.Name + " " + place, detail: detail}, dialer: dialer{m: s.Machine}, files: files, given: given}
	}

	var seeds []provider
	devices, drive, err := s.labelled(ctx, noCloudLabel)
	if given.from != "" {
		seeds = seed("seedfrom", "", drive).follow(given.from)
	}
	if n := seed("drive", devices, drive); err != nil {
		seeds = append(seeds, broken{n.label, err})
	} else if drive != nil {
		seeds = append(seeds, n.resolve(ctx)...)
	}
	// Raspberry Pi OS keeps its seed on the boot partition.
	for _, dir := range []string{"/var/lib/cloud/seed/nocloud", "/var/lib/cloud/seed/nocloud-net", "/boot/firmware"} {
		if files := s.seedDir(dir); files != nil {
			seeds = append(seeds, seed(dir, "", files).resolve(ctx)...)
		}
	}
	if spec.Endpoint != "" {
		seeds = append(seeds, seed("endpoint", "", nil).follow(spec.Endpoint)...)
	}
	return seeds
}

// resolve returns a drive's or directory's seed, or the one it points to.
func (n noCloud) resolve(ctx context.Context) []provider {
	// A fault here is left for InstanceID to report: user-data that is not a
	// bundle is no concern of ours, whatever lies beside it.
	meta, _ := readSeedConfig(ctx, n.files)
	n.given.id = cmp.Or(n.given.id, meta.id)
	if meta.from != "" {
		return n.follow(meta.from)
	}
	return []provider{n}
}

// follow returns the seed that a seedfrom value names.
func (n noCloud) follow(from string) []provider {
	from = n.m.expandDMI(from)
	n.pointer = n.files
	if fetch.IsURL(from) {
		n.url, n.detail, n.network, n.needs = from, fetch.Redact(seedURL(from, "")), true, needsOf(seedURL(from, ""))
		return []provider{n}
	}
	dir, ok := localPath(from)
	if !ok {
		// Not a failure: cloud-init knows more schemes, and then passes on what it got.
		n.m.logf("%s: passed over, as seedfrom is not an http(s) URL or an absolute path", n.ref)
		return nil
	}
	if n.detail, n.files = safetext.Escape(dir), n.m.seedDir(dir); n.files == nil {
		n.m.logf("%s: there is no user-data or meta-data in %q", n.ref, dir)
		return nil
	}
	return []provider{n}
}

func (n noCloud) Needs() Needs { return n.needs }

func (n noCloud) read(ctx context.Context, name string, limit int64) ([]byte, error) {
	if n.url == "" {
		return n.files(ctx, name, limit)
	}
	return n.m.get(ctx, seedURL(n.url, name), fetch.Options{MaxSize: limit, Dial: n.during(ctx)})
}

// seedDir returns nil when the directory holds no seed.
func (m *Machine) seedDir(dir string) readFunc {
	if !existsIn(m.root(), path.Join(dir, "user-data")) && !existsIn(m.root(), path.Join(dir, "meta-data")) {
		return nil
	}
	return func(_ context.Context, name string, limit int64) ([]byte, error) {
		return readIn(m.root(), path.Join(dir, name), limit)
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

func readSeedConfig(ctx context.Context, read readFunc) (seedConfig, error) {
	data, err := read(ctx, "meta-data", metaLimit)
	if err != nil {
		return seedConfig{}, err
	}
	return parseMetaData(data)
}

func (n noCloud) InstanceID(ctx context.Context) (string, error) {
	if n.given.id != "" {
		return cleanID(n.given.id)
	}
	meta, err := readSeedConfig(ctx, n.read)
	if errors.Is(err, fs.ErrNotExist) {
		// A seed may lack meta-data, but with neither file there is no seed.
		if _, err = n.read(ctx, "user-data", 1); errors.Is(err, fs.ErrNotExist) {
			return "", fmt.Errorf("there is neither meta-data nor user-data: %w", ErrNotPresent)
		} else if errors.Is(err, ErrTooLarge) {
			err = nil
		}
	}
	switch {
	case err != nil:
		return "", err
	case meta.id == "":
		return n.m.Identity().OwnID(), nil
	}
	return cleanID(meta.id)
}

func (n noCloud) UserData(ctx context.Context) ([]byte, error) {
	data, err := n.read(ctx, "user-data", n.m.MaxSize)
	if errors.Is(err, fs.ErrNotExist) {
		n.m.logf("%s: the seed has no file named user-data", n.Name())
	}
	return orNone(data, err)
}

func (n noCloud) describe(ctx context.Context, d *description) {
	d.setHostname(n.given.hostname)
	// The local seed goes first, as its network may be what reaches the other.
	if n.pointer != nil {
		d.readSeed(ctx, n.pointer)
	}
	if d.Network != nil && n.m.Links != nil && n.url != "" {
		// The other cannot be reached until that network is up, so it has to be asked later.
		d.TimedOut = d.wants(Hostname | SSHKeys | Facts)
		return
	}
	d.readSeed(ctx, n.read)
}

// readSeed adds what a seed says to what is known already.
func (d *description) readSeed(ctx context.Context, read readFunc) {
	d.setMetaData(d.yaml("meta-data", d.text(ctx, Hostname|SSHKeys|Facts, read, "meta-data")))
	if d.Network == nil {
		d.readNetwork(ctx, read, "network-config", network.Parse)
	}
	missing := d.missing()
	if missing == 0 {
		return
	}
	// Proxmox and Raspberry Pi Imager put these in a cloud-config of their own.
	data, _ := read(ctx, "user-data", metaLimit)
	data = savedtext.UTF8(data)
	if !bytes.HasPrefix(data, []byte("#cloud-config")) {
		return
	}
	config, keys := d.yaml("user-data", string(data)), len(d.SSHKeys)
	d.setHostname(cmp.Or(config["fqdn"].Text(), config["hostname"].Text()))
	d.addKeys(textsIn(config["ssh_authorized_keys"])...)
	d.FromUserData |= missing &^ d.missing()
	if len(d.SSHKeys) > keys {
		d.FromUserData |= SSHKeys
	}
}
