package layout

import (
	"io"
	"io/fs"
	"path"

	"github.com/textaragent/textar-agent/internal/files/rootfs"
	"github.com/textaragent/textar-agent/policy"
)

// An Outline holds files where there is no root to lay them out in. It goes by
// their paths alone, and finds only the problems that every root would have.
type Outline struct {
	// Files holds the files that have passed, in order.
	Files  []*File
	policy *policy.Policy
	// byPath holds the files at each path in order, apart from Metadata.
	byPath map[string][]*File
}

// NewOutline returns an empty outline.
func NewOutline(pol *policy.Policy) *Outline {
	return &Outline{policy: pol, byPath: map[string][]*File{}}
}

// Add checks a file, alone and against the earlier ones at its path, and keeps it if it passes.
func (o *Outline) Add(f *File) error {
	if err := check(o.policy, f); err != nil {
		return err
	}
	if _, _, err := f.parseACLs(f.Kind == rootfs.Symlink, f.Kind != rootfs.Regular); err != nil {
		return malformedError{err}
	}
	if f.HasMode {
		if err := o.policy.CheckMode(f.Mode | f.Expect | f.Kind.Type()&fs.ModeDir); err != nil {
			return err
		}
	}
	if f.Kind != rootfs.Metadata {
		earlier := o.last(f.Path)
		if earlier != nil && !f.Override && f.Edit == nil && (f.Kind != rootfs.Directory || earlier.Kind != rootfs.Directory) {
			return errSamePath(earlier)
		}
		o.byPath[f.Path] = append(o.byPath[f.Path], f)
	}
	o.Files = append(o.Files, f)
	return nil
}

func errSamePath(earlier *File) error {
	return malformedf("it clashes with the entry %s at line %d, which writes the same path; remove one", earlier.Source.Label(), earlier.Source.Line())
}

// CheckParents refuses a file that lies beneath a regular file or a link of the
// outline. Call it once every file has been added.
func (o *Outline) CheckParents(f *File) error {
	for dir := path.Dir(f.Path); dir != "." && f.Kind != rootfs.Absent; dir = path.Dir(dir) {
		switch above := o.last(dir); {
		case above == nil, above.Kind == rootfs.Directory, above.Kind == rootfs.Absent:
		case above.Kind == rootfs.Symlink:
			return malformedf("its path passes through the link %s, which this bundle writes; name the real path", dir)
		default:
			return malformedf("its path passes through %s, which this bundle writes as a file; rename one of them", dir)
		}
	}
	return nil
}

// CheckCreate applies the policy's rules for paths to one that an action makes.
func (o *Outline) CheckCreate(source Source, name string) error {
	if !beneathRoot(name) {
		return errNotBeneathRoot
	}
	return checkPath(o.policy, source, name)
}

func (o *Outline) last(name string) *File {
	if files := o.byPath[name]; len(files) > 0 {
		return files[len(files)-1]
	}
	return nil
}

// ReadFile returns what the files so far would leave at a path of an empty root.
// It follows no link.
func (o *Outline) ReadFile(name string) (data []byte, err error) {
	if f := o.last(name); f == nil || f.Kind != rootfs.Regular {
		return nil, &fs.PathError{Op: "open", Path: name, Err: fs.ErrNotExist}
	}
	for _, f := range o.byPath[name] {
		switch {
		case f.Edit != nil:
			data, err = f.Edit(data)
		case f.Content != nil:
			data, err = io.ReadAll(f.Content.Open())
		default:
			data = nil
		}
		if err != nil {
			return nil, err
		}
	}
	return data, nil
}

// Executable reports whether the files so far put a program at a path.
func (o *Outline) Executable(name string) bool {
	f := o.last(name)
	return f != nil && f.Kind == rootfs.Regular && f.Mode&0o111 != 0
}
