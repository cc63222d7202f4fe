//go:build linux

package source

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"strings"

	"github.com/textaragent/textar-agent/internal/fetch"
	"github.com/textaragent/textar-agent/policy"
)

// noCloud is a seed: the files user-data and meta-data, side by side.
type noCloud struct {
	label
	m    *Machine
	read readFunc
	// id overrides the id in the seed's meta-data.
	id string
}

// findNoCloud gives each place a Ref of its own, so that a seed left in the
// image never answers for a drive that was removed.
func findNoCloud(ctx context.Context, s *search, _ policy.Source) []Source {
	line, serial := parseSeedLine(s.text("/proc/cmdline")), parseSeedLine(s.dmi("product_serial"))
	given := seedConfig{id: cmp.Or(line.id, serial.id), from: cmp.Or(line.from, serial.from)}

	var found []Source
	if given.from != "" {
		found = s.seedAt("nocloud seedfrom", given)
	}
	devices, read, err := s.labelled(ctx, noCloudLabel)
	l := label{ref: "nocloud drive", detail: devices}
	if err != nil {
		found = append(found, broken{l, err})
	} else if read != nil {
		found = append(found, s.localSeed(ctx, l, read, given.id)...)
	}
	for _, dir := range []string{"/var/lib/cloud/seed/nocloud", "/var/lib/cloud/seed/nocloud-net"} {
		if read := s.seedDir(dir); read != nil {
			found = append(found, s.localSeed(ctx, label{ref: "nocloud " + dir}, read, given.id)...)
		}
	}
	return found
}

// localSeed returns a drive's or directory's seed, or the one it points to.
func (m *Machine) localSeed(ctx context.Context, l label, read readFunc, id string) []Source {
	// A fault here is left for InstanceID to report: user-data that is not a
	// bundle is no concern of ours, whatever lies beside it.
	meta, _ := readSeedConfig(ctx, read)
	meta.id = cmp.Or(id, meta.id)
	if meta.from != "" {
		return m.seedAt(l.ref, meta)
	}
	return []Source{noCloud{l, m, read, meta.id}}
}

// seedAt returns the seed that a seedfrom value names.
func (m *Machine) seedAt(ref string, c seedConfig) []Source {
	from := m.expandDMI(c.from)
	n := noCloud{label: label{ref: ref}, m: m, id: c.id}
	if fetch.IsURL(from) {
		n.detail, n.network = fetch.Redact(seedURL(from, "")), true
		n.read = func(ctx context.Context, name string, limit int64) ([]byte, error) {
			return m.get(ctx, seedURL(from, name), fetch.Options{MaxSize: limit})
		}
		return []Source{n}
	}
	dir, ok := localPath(from)
	if !ok {
		// Not a failure: cloud-init knows more schemes, and then passes on what it got.
		m.logf("%s: passed over, as seedfrom is not an http(s) URL or an absolute path", ref)
		return nil
	}
	if n.detail, n.read = dir, m.seedDir(dir); n.read == nil {
		m.logf("%s: there is no user-data or meta-data in %q", ref, dir)
		return nil
	}
	return []Source{n}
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
	if n.id != "" {
		return cleanID(n.id)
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
		return n.m.ownID(), nil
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
