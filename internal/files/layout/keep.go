//go:build linux

package layout

import (
	"archive/tar"
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/textaragent/textar-agent/internal/files/rootfs"
	"github.com/textaragent/textar-agent/internal/text/unixmode"
)

// What a transaction replaces is kept in tar archives, with these PAX records.
const (
	// leftRecord is the fingerprint of what the transaction leaves at the path.
	leftRecord = "TEXTAR.left"
	// missingRecord marks a path at which nothing stood.
	missingRecord = "TEXTAR.missing"
	// xattrRecord starts an extended attribute. The value is quoted, since PAX drops an empty one.
	xattrRecord = "TEXTAR.xattr."
)

// Replaces returns how many bytes of the root's files the change does away with.
func (c Change) Replaces() int64 {
	if c.Op == rootfs.Unchanged || !c.Place.IsRegular() {
		return 0
	}
	return c.Place.Size
}

// Keep returns archives of what a finished layout is about to change. A file's content is
// to stay on its own filesystem, which may be encrypted. So each archive comes under the
// topmost directory of that, or under "" for the filesystem with the given device number.
func (l *Layout) Keep(home uint64) (map[string][]byte, error) {
	defer l.Close()
	buffers, writers := map[string]*bytes.Buffer{}, map[string]*tar.Writer{}
	for c := range l.Changes() {
		if c.Op == rootfs.Unchanged || c.Op == rootfs.Create && c.Kind == rootfs.Directory {
			continue
		}
		where := ""
		if device, top := c.Place.Filesystem(); c.Replaces() > 0 && device != home {
			where = top.Path()
		}
		if writers[where] == nil {
			buffers[where] = &bytes.Buffer{}
			writers[where] = tar.NewWriter(buffers[where])
		}
		if err := l.keep(writers[where], c); err != nil {
			return nil, fmt.Errorf("keep %s for a rollback: %w", c.Place.Path(), err)
		}
	}
	archives := map[string][]byte{}
	for where, w := range writers {
		if err := w.Close(); err != nil {
			return nil, err
		}
		archives[where] = buffers[where].Bytes()
	}
	return archives, nil
}

func (l *Layout) keep(w *tar.Writer, c Change) (err error) {
	p := c.Place
	h := &tar.Header{
		Name: p.Path(), Typeflag: tar.TypeReg, Mode: int64(unixmode.Bits(p.Mode)), Uid: int(p.UID), Gid: int(p.GID),
		PAXRecords: map[string]string{leftRecord: c.Fingerprint()},
	}
	var content []byte
	switch {
	case !p.Exists:
		h.PAXRecords[missingRecord] = "true"
	case p.IsLink():
		h.Typeflag, h.Linkname = tar.TypeSymlink, p.Target
	case p.IsDir():
		h.Typeflag = tar.TypeDir
	default:
		if content, err = l.tree.ReadFile(p, l.policy.Limits.BundleSize); err != nil {
			return err
		}
	}
	if p.IsDir() || p.IsRegular() {
		xattrs, err := l.tree.Xattrs(p)
		if err != nil {
			return err
		}
		for name, value := range xattrs {
			h.PAXRecords[xattrRecord+strings.ReplaceAll(name, "=", "%3D")] = strconv.Quote(value)
		}
	}
	h.Size = int64(len(content))
	if err := w.WriteHeader(h); err != nil {
		return err
	}
	_, err = w.Write(content)
	return err
}

// A Former is what stood at a path before some transactions.
type Former struct {
	// File puts it back. It has no Source yet.
	File *File
	// Was is its fingerprint, and Left that of what the last of them left there, if that is known.
	Was, Left string
}

// ReadKept returns what some archives of [Layout.Keep] hold, in order of path. They are given oldest first.
func ReadKept(archives ...[]byte) ([]Former, error) {
	formers := map[string]Former{}
	for _, archive := range archives {
		r := tar.NewReader(bytes.NewReader(archive))
		for {
			h, err := r.Next()
			if errors.Is(err, io.EOF) {
				break
			} else if err != nil {
				return nil, err
			}
			content, err := io.ReadAll(r)
			if err != nil {
				return nil, err
			}
			former, seen := formers[h.Name]
			if !seen {
				former = Former{File: keptFile(h, content), Was: Missing}
			}
			if !seen && former.File.Kind != rootfs.Absent {
				former.Was = fingerprintOf(h.FileInfo().Mode(), h.Linkname, bytes.NewReader(content))
			}
			former.Left = h.PAXRecords[leftRecord]
			formers[h.Name] = former
		}
	}
	return slices.SortedFunc(maps.Values(formers), func(a, b Former) int { return strings.Compare(a.File.Path, b.File.Path) }), nil
}

// keptFile leaves out the time of a file, since services and caches go by it to notice a change.
func keptFile(h *tar.Header, content []byte) *File {
	f := &File{Path: h.Name, Exact: true, Override: true}
	switch {
	case h.PAXRecords[missingRecord] != "":
		f.Kind = rootfs.Absent
		return f
	case h.Typeflag == tar.TypeSymlink:
		f.Kind, f.Target = rootfs.Symlink, h.Linkname
	case h.Typeflag == tar.TypeDir:
		f.Kind = rootfs.Directory
	default:
		f.Content = inMemory(content)
	}
	f.Mode, f.HasMode = h.FileInfo().Mode()&rootfs.ModeBits, f.Kind != rootfs.Symlink
	f.Owner, f.Group, f.Xattrs = strconv.Itoa(h.Uid), strconv.Itoa(h.Gid), map[string]string{}
	for record, quoted := range h.PAXRecords {
		if name, ok := strings.CutPrefix(record, xattrRecord); ok {
			f.Xattrs[strings.ReplaceAll(name, "%3D", "=")], _ = strconv.Unquote(quoted) // keep has quoted it
		}
	}
	return f
}

// CanRestore reports whether a former file still fits in. A user who has put a link or a
// directory in its way must not be able to hold up the rest of a rollback.
func (l *Layout) CanRestore(f *File) bool {
	p := l.placeOf(f.Path)
	switch {
	case p == nil:
		return false
	case !p.Exists:
		return true
	case f.Kind == rootfs.Directory:
		return p.IsDir()
	}
	return p.Mode.Type()&^fs.ModeSymlink == 0
}
