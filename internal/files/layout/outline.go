package layout

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path"

	"github.com/textaragent/textar-agent/internal/files/acl"
	"github.com/textaragent/textar-agent/policy"
)

// An Outline holds files where there is no root to lay them out in. It goes by
// their paths alone, and finds only the problems that every root would have.
type Outline struct {
	policy *policy.Policy
	// byPath holds the files at each path in order, apart from Metadata.
	byPath map[string][]*File
}

// NewOutline returns an empty outline.
func NewOutline(pol *policy.Policy) *Outline {
	return &Outline{policy: pol, byPath: map[string][]*File{}}
}

// Add checks a file, alone and against the earlier ones at its path, and keeps it
// if it passes. The results are as for [Check].
func (o *Outline) Add(f *File) (malformed bool, err error) {
	if malformed, err = Check(o.policy, f); err != nil {
		return malformed, err
	}
	if err := checkAttributes(f); err != nil {
		return true, err
	}
	if f.HasMode {
		mode := f.Mode | f.Expect
		if f.Kind == Directory {
			mode |= fs.ModeDir
		}
		if err := o.policy.CheckMode(mode); err != nil {
			return false, err
		}
	}
	if f.Kind == Metadata {
		return false, nil
	}
	earlier := o.last(f.Path)
	if earlier != nil && !f.Override && f.Edit == nil && (f.Kind != Directory || earlier.Kind != Directory) {
		return true, errSamePath(earlier)
	}
	o.byPath[f.Path] = append(o.byPath[f.Path], f)
	return false, nil
}

func errSamePath(earlier *File) error {
	return malformedf("it clashes with the entry %s at line %d, which writes the same path; remove one", earlier.Source.Label(), earlier.Source.Line())
}

// checkAttributes reads a file's ACLs, without looking up the names in them.
func checkAttributes(f *File) error {
	if f.Kind == Symlink && len(f.ACLPosix)+len(f.ACLNFSv4)+len(f.Xattrs) > 0 {
		return errors.New("a link cannot be given an ACL or extended attributes; set them on its target")
	}
	if len(f.ACLPosix) > 0 {
		posix, err := acl.ParsePosix(f.ACLPosix)
		if err != nil {
			return fmt.Errorf("aclposix1e: %w", err)
		}
		if posix.HasDefault() && f.Kind == Regular {
			return errors.New("aclposix1e: only a directory can have default entries; remove them")
		}
	}
	if len(f.ACLNFSv4) > 0 {
		if _, err := acl.ParseNFSv4(f.ACLNFSv4); err != nil {
			return fmt.Errorf("aclnfsv4: %w", err)
		}
	}
	return nil
}

// CheckParents refuses a file that lies beneath a regular file or a link of the
// outline. Call it once every file has been added.
func (o *Outline) CheckParents(f *File) error {
	for dir := path.Dir(f.Path); dir != "." && f.Kind != Absent; dir = path.Dir(dir) {
		switch above := o.last(dir); {
		case above == nil, above.Kind == Directory, above.Kind == Absent:
		case above.Kind == Symlink:
			return fmt.Errorf("its path passes through the link %s, which this bundle writes; name the real path", dir)
		default:
			return fmt.Errorf("its path passes through %s, which this bundle writes as a file; rename one of them", dir)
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
	if f := o.last(name); f == nil || f.Kind != Regular {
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
	return f != nil && f.Kind == Regular && f.Mode&0o111 != 0
}
