//go:build linux

package layout

import (
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"

	"github.com/textaragent/textar-agent/internal/files/rootfs"
	"github.com/textaragent/textar-agent/internal/text/unixmode"
)

// A fingerprint tells whether a path has changed since it was written. It is no defence
// against a forger, who could only have their own change pruned or rolled back. So a
// checksum will do, which costs a small part of what writing the file does.

// Missing is the fingerprint of a path at which nothing stands.
const Missing = "missing"

func fingerprintOf(mode fs.FileMode, target string, content io.Reader) string {
	switch mode.Type() {
	case fs.ModeSymlink:
		return "-> " + target
	case 0:
		sum := crc32.New(crc32.MakeTable(crc32.Castagnoli))
		size, _ := io.Copy(sum, content) // what cannot be read differs
		return fmt.Sprintf("%04o %d %08x", unixmode.Bits(mode), size, sum.Sum32())
	}
	return mode.String()
}

// Fingerprint returns that of what the change leaves at its place.
func (c Change) Fingerprint() string {
	made := c.Change
	if made.Kind == rootfs.Hardlink {
		made = made.Link
	}
	content := made.Content
	if content == nil {
		content = inMemory(nil)
	}
	switch made.Kind {
	case rootfs.Absent:
		return Missing
	case rootfs.Metadata:
		return ""
	}
	return fingerprintOf(made.Mode|made.Type(), made.Target, content.Open())
}

// Fingerprint returns that of what the root has at a path that once passed through no link.
// It is empty if the path does so now, or cannot be read.
func (l *Layout) Fingerprint(name string) string {
	p := l.placeOf(name)
	switch {
	case p == nil:
		return ""
	case !p.Exists:
		return Missing
	case !p.IsRegular():
		return fingerprintOf(p.Mode, p.Target, nil)
	}
	f, err := l.tree.Open(p)
	if err != nil {
		return ""
	}
	defer f.Close()
	return fingerprintOf(p.Mode, "", f)
}

// placeOf returns the place of a path, or nil if a link or a file is in the way.
func (l *Layout) placeOf(name string) *rootfs.Place {
	landing, err := l.tree.Resolve(name, false)
	if err != nil || len(landing.Via) > 0 {
		return nil
	}
	return landing.Place
}

// RealPath returns where a name lands, or the name itself if it leads nowhere.
// With follow, that is past a link at the name too.
func (l *Layout) RealPath(name string, follow bool) string {
	landing, err := l.tree.Resolve(name, follow)
	if err != nil {
		return name
	}
	return landing.Place.Path()
}

// Guards reports whether files.protect_agent keeps bundles from a path.
func (l *Layout) Guards(name string) bool {
	p := l.placeOf(name)
	return l.guard.within(p) || l.guard.way[p] != 0
}
