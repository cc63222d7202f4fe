package layout

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/textaragent/textar-agent/internal/files/acl"
	"github.com/textaragent/textar-agent/internal/files/rootfs"
	"github.com/textaragent/textar-agent/policy"
	"github.com/textaragent/textar-agent/verify"
)

// A Source is the entry that asked for a file.
type Source interface {
	// Grant is the authority of the entry's signers.
	Grant() policy.Grant
	// Label names the entry, and Line is its line in the bundle.
	Label() string
	Line() int
	// IsJob reports whether the policy itself asks for the file. Its rules for
	// the files of a bundle then do not apply.
	IsJob() bool
}

// A File is one path that an entry wants brought into line. The fields mean
// what they do in dispatch.File.
type File struct {
	Source Source
	Line   int

	Path    string
	Content rootfs.Content
	Edit    func(old []byte) ([]byte, error)
	Append  []byte // the text that Edit adds, if that is what it does
	Target  string

	Owner, Group string
	ACLPosix     []string
	ACLNFSv4     []string
	Xattrs       map[string]string
	ModTime      time.Time
	Expect, Mode fs.FileMode

	Kind                      rootfs.Kind
	HasMode, Override, Secret bool
	// Rotation marks the file that stores a bundle's new keys. The agent chooses its path
	// and writes its content, so the policy's rules for paths do not apply. No other file
	// may change it, or be another name for it.
	Rotation bool
	// Exact marks a file of the agent's own making, such as one that a rollback puts back.
	// It has just the attributes that are given, and the policy's rules do not apply to it.
	Exact bool
	// Shared says that the file is not wholly the bundle's. The layout sets it once Edit has made the content.
	Shared bool
}

// LinkEnd returns the name that a link points at, going by the text alone.
func LinkEnd(link, target string) (name string, inside bool) {
	if path.IsAbs(target) {
		return path.Join(".", path.Clean(target)), true
	}
	name = path.Join(path.Dir(link), target)
	return name, name != ".." && !strings.HasPrefix(name, "../")
}

// Unlimited reports whether as many keys as the policy's threshold are among
// the signers and may sign anything.
func Unlimited(pol *policy.Policy, signers []*verify.Key) bool {
	n := 0
	for _, key := range signers {
		if !pol.Limited(key) {
			n++
		}
	}
	return n >= max(pol.Signatures.Threshold, 1)
}

// A malformedError lies in the bundle itself, whatever the root.
type malformedError struct{ error }

func malformedf(format string, args ...any) error { return malformedError{fmt.Errorf(format, args...)} }

// IsMalformed reports whether a problem with a file lies in the bundle itself.
func IsMalformed(err error) bool { return errors.As(err, new(malformedError)) }

// check applies the rules that need no look at the root.
func check(pol *policy.Policy, f *File) error {
	if !beneathRoot(f.Path) {
		return malformedError{errNotBeneathRoot}
	}
	if f.Exact {
		return nil
	}
	if f.Kind < rootfs.Regular || f.Kind > rootfs.Absent || f.Edit != nil && f.Kind != rootfs.Regular {
		return malformedf("its handler is at fault: the file has a wrong Kind")
	}
	if f.Kind == rootfs.Symlink {
		if f.Target == "" || strings.ContainsRune(f.Target, 0) {
			return malformedf("the link has no usable target; give it one")
		}
		if _, inside := LinkEnd(f.Path, f.Target); !inside {
			return malformedError{errAboveRoot}
		}
	}
	for _, name := range f.XattrNames() {
		if strings.HasSuffix(name, ".") && strings.Count(name, ".") == 1 || len(name) > 255 || strings.ContainsRune(name, 0) || len(f.Xattrs[name]) > 64<<10 {
			return malformedf("Linux cannot hold the attribute %.64q; it takes a name of up to 255 bytes, as user.NAME, and a value of up to 64 KiB", name)
		}
		if err := pol.CheckXattr(name); err != nil {
			return err
		}
	}
	// An entry signature does not cover the type's parameters, so anyone could
	// change where a file with these attributes lands.
	if f.Owner != "" || f.Group != "" || len(f.ACLPosix)+len(f.ACLNFSv4)+len(f.Xattrs) > 0 {
		if _, err := f.Source.Grant().Bundle(); err != nil {
			return fmt.Errorf("it has an owner, an ACL or an extended attribute, and %w", err)
		}
	}
	if f.Rotation {
		return nil
	}
	return checkPath(pol, f.Source, f.Path)
}

// parseACLs reads the ACLs that a file has, without looking up the names in them.
// Every error lies in the bundle itself.
func (f *File) parseACLs(isLink, mayBeDir bool) (posix *acl.Posix, nfs *acl.NFSv4, err error) {
	if isLink && len(f.ACLPosix)+len(f.ACLNFSv4)+len(f.Xattrs) > 0 {
		return nil, nil, errors.New("a link cannot be given an ACL or extended attributes; set them on its target")
	}
	if len(f.ACLPosix) > 0 {
		if posix, err = acl.ParsePosix(f.ACLPosix); err != nil {
			return nil, nil, fmt.Errorf("aclposix1e: %w", err)
		}
		if posix.HasDefault() && !mayBeDir {
			return nil, nil, errors.New("aclposix1e: only a directory can have default entries; remove them")
		}
	}
	if len(f.ACLNFSv4) > 0 {
		if nfs, err = acl.ParseNFSv4(f.ACLNFSv4); err != nil {
			return nil, nil, fmt.Errorf("aclnfsv4: %w", err)
		}
	}
	return posix, nfs, nil
}

// XattrNames returns the names of the extended attributes in order, and allocates nothing if there are none.
func (f *File) XattrNames() []string {
	if len(f.Xattrs) == 0 {
		return nil
	}
	return slices.Sorted(maps.Keys(f.Xattrs))
}

func checkPath(pol *policy.Policy, source Source, name string) error {
	if err := source.Grant().Path(name); err != nil || source.IsJob() {
		return err
	}
	return pol.CheckPath(name)
}

func beneathRoot(name string) bool {
	return fs.ValidPath(name) && name != "." && !strings.ContainsRune(name, 0)
}

var errNotBeneathRoot = errors.New("it is not a path beneath the root; write it without . and .. in it")

var errAboveRoot = errors.New("the link's target lies above the root; use fewer .., or an absolute target")
