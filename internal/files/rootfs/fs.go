//go:build linux

package rootfs

import (
	"io/fs"
	"path"
	"slices"
	"strings"
	"time"
)

// FS returns a read-only view of the root that is never stale. It implements
// [fs.StatFS], [fs.ReadDirFS] and [fs.ReadLinkFS].
func (r *Root) FS() fs.FS { return view{r} }

type view struct{ root *Root }

// at resolves a name in a fresh tree, and calls f if something is there.
func at[T any](v view, op, name string, follow bool, f func(*Tree, *Place) (T, error)) (result T, err error) {
	t := v.root.Tree()
	defer t.Close()
	landing, err := t.Resolve(name, follow)
	switch {
	case !fs.ValidPath(name):
		err = fs.ErrInvalid
	case err != nil:
	case !landing.Place.Exists:
		err = fs.ErrNotExist
	default:
		result, err = f(t, landing.Place)
	}
	if err != nil {
		err = &fs.PathError{Op: op, Path: name, Err: err}
	}
	return result, err
}

func (v view) Open(name string) (fs.File, error) {
	return at(v, "open", name, true, func(t *Tree, p *Place) (fs.File, error) {
		if err := p.CheckOwnName(); err != nil {
			return nil, err
		}
		f, err := t.Open(p)
		if err != nil {
			return nil, err
		}
		return viewFile{f, v.root}, nil
	})
}

// A viewFile hides its *os.File, whose directory entries would look up host paths.
type viewFile struct {
	fs.File
	root *Root
}

func (f viewFile) Read(p []byte) (int, error) {
	n, err := f.File.Read(p)
	f.root.note(err)
	return n, err
}

func (v view) stat(name string, follow bool) (fs.FileInfo, error) {
	return at(v, "stat", name, follow, func(_ *Tree, p *Place) (fs.FileInfo, error) {
		return fileInfo{path.Base(name), p.Info}, nil
	})
}

func (v view) Stat(name string) (fs.FileInfo, error)  { return v.stat(name, true) }
func (v view) Lstat(name string) (fs.FileInfo, error) { return v.stat(name, false) }

func (v view) ReadLink(name string) (string, error) {
	return at(v, "readlink", name, false, func(_ *Tree, p *Place) (string, error) {
		if !p.IsLink() {
			return "", fs.ErrInvalid
		}
		return p.Target, nil
	})
}

func (v view) ReadDir(name string) ([]fs.DirEntry, error) {
	return at(v, "readdir", name, true, func(t *Tree, dir *Place) ([]fs.DirEntry, error) {
		f, err := t.Open(dir)
		if err != nil {
			return nil, err
		}
		defer f.Close()
		names, err := f.Readdirnames(0)
		if err != nil {
			v.root.note(err)
			return nil, err
		}
		var entries []fs.DirEntry
		for _, name := range names {
			p, err := t.child(dir, name)
			if err != nil {
				return nil, err
			}
			if p.Exists {
				entries = append(entries, fs.FileInfoToDirEntry(fileInfo{name, p.Info}))
			}
		}
		slices.SortFunc(entries, func(a, b fs.DirEntry) int { return strings.Compare(a.Name(), b.Name()) })
		return entries, nil
	})
}

type fileInfo struct {
	name string
	info Info
}

func (i fileInfo) Name() string       { return i.name }
func (i fileInfo) Size() int64        { return i.info.Size }
func (i fileInfo) Mode() fs.FileMode  { return i.info.Mode }
func (i fileInfo) ModTime() time.Time { return i.info.ModTime }
func (i fileInfo) IsDir() bool        { return i.info.IsDir() }
func (i fileInfo) Sys() any           { return nil }
