// Package unpack handles entries that hold an archive: tar, zip, car, Ponzu,
// cimabafiaw or textar.
//
// The type's parameters say where the members go:
//
//	application/x-tar; dest=/opt/app; strip=1; owners=keep
//
// Each member becomes a file of the plan, so it passes the same checks as a
// plain entry, and is written in the same transaction. No program is run.
package unpack

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path"
	"slices"
	"strconv"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/format/archive"
	"github.com/textaragent/textar-agent/textar"
)

// Register adds the handler for every archive type to r.
func Register(r *dispatch.Registry) {
	for _, mediaType := range archive.MediaTypes() {
		r.Register(mediaType, dispatch.HandlerFunc(plan))
		r.Declare(mediaType, dispatch.Traits{Container: true})
	}
}

func plan(_ context.Context, req *dispatch.Request) (dispatch.Effects, error) {
	p, err := parseParams(req)
	if err != nil {
		return dispatch.Effects{}, err
	}
	opt := archive.Options{MediaType: req.MediaType, Strip: p.strip}
	opt.MaxBytes, opt.MaxEntries = req.Remaining()
	a, err := archive.Read(req.Entry.Bytes(), opt)
	// A bad archive counts toward the limits too. Otherwise a bundle could
	// waste any amount of time with many of them.
	overspent := req.Spend(a.Bytes, a.Entries)
	if err != nil {
		return dispatch.Effects{}, explain(req, err)
	} else if overspent != nil {
		return dispatch.Effects{}, overspent
	}

	u := unpacker{req: req, params: p}
	u.Warnings = a.Warnings
	u.Files = make([]dispatch.File, 0, len(a.Members))
	for _, m := range a.Members {
		if err := u.add(m); err != nil {
			return dispatch.Effects{}, err
		}
	}
	u.warnOfUnused(len(a.Members))
	return u.Effects, nil
}

// explain turns a reader's error into the entry's problems.
func explain(req *dispatch.Request, err error) error {
	var inner *textar.Error
	var several interface{ Unwrap() []error }
	switch {
	case errors.As(err, &several):
		var problems []error
		for _, err := range several.Unwrap() {
			problems = append(problems, explain(req, err))
		}
		return errors.Join(problems...)
	case errors.As(err, &inner):
		return req.Malformed(inner.Line, "in the textar archive, %s", inner.Error())
	case errors.Is(err, archive.ErrTooLarge):
		return req.Malformed(0, "%v; if that is meant, raise limits.bundle_size in the policy", err)
	case errors.Is(err, archive.ErrTooManyEntries):
		return req.Malformed(0, "%v; if that is meant, raise limits.entries in the policy", err)
	}
	return req.Malformed(0, "%v", err)
}

// An unpacker turns one archive's members into effects.
type unpacker struct {
	dispatch.Effects
	params
	req *dispatch.Request
	// ownerIgnored names the textar entries whose owner is not used.
	ownerIgnored []string
}

func (u *unpacker) add(m archive.Member) error {
	f := dispatch.File{
		Path: path.Join(u.dest, m.Name), Mode: m.Mode, HasMode: m.HasMode, ModTime: m.ModTime,
		ACLPosix: m.ACLPosix, ACLNFSv4: m.ACLNFSv4, Xattrs: m.Xattrs,
	}
	f.Owner, f.Group = u.owner(m)
	if m.Entry != nil {
		f.Line = m.Entry.Line
	}
	switch m.Kind {
	case archive.File:
		f.Content = m.Content
	case archive.Dir:
		if f.Path == "." || m.Entry == nil && u.isExistingStandardDir(f.Path) {
			return nil // its mode on the builder's disk says nothing about the machine's
		}
		f.Kind = dispatch.Directory
	case archive.Symlink:
		f.Kind, f.Target = dispatch.Symlink, m.Target
		f.Mode, f.HasMode = 0, false
	case archive.Hardlink:
		f = dispatch.File{Path: f.Path, Kind: dispatch.Hardlink, Target: path.Join(u.dest, m.Target)}
	case archive.Special:
		return u.req.Malformed(0, "member %q: it is a device, FIFO or socket, which is never unpacked; leave it out of the archive", m.Name)
	case archive.Entry:
		// An inner archive's members follow the same rule of ownership.
		e := *m.Entry
		if slices.Contains(archive.MediaTypes(), e.Type.MediaType()) {
			e.Owner, e.Group = f.Owner, f.Group
		} else if !u.keepOwners {
			e.Owner, e.Group = "", ""
		}
		u.Nested = append(u.Nested, dispatch.Nested{Entry: &e, Dir: u.dest})
		return nil
	}
	u.Files = append(u.Files, f)
	return nil
}

// isExistingStandardDir reports whether name is a directory such as /tmp or
// /etc that the root has already, perhaps behind a link.
func (u *unpacker) isExistingStandardDir(name string) bool {
	if _, standard := archive.StandardDir(name); !standard {
		return false
	}
	info, err := fs.Stat(u.req.Root, name)
	return err == nil && info.IsDir()
}

// owner returns whom a member belongs to. Empty stands for root.
func (u *unpacker) owner(m archive.Member) (owner, group string) {
	owner, group = u.req.Entry.Owner, u.req.Entry.Group
	if u.keepOwners {
		return cmp.Or(m.Owner, owner), cmp.Or(m.Group, group)
	}
	// Unlike a tarball's, a textar entry's owner was written on purpose.
	if m.Entry != nil && (differ(m.Owner, owner) || differ(m.Group, group)) {
		u.ownerIgnored = append(u.ownerIgnored, m.Name)
	}
	return owner, group
}

func differ(asked, given string) bool {
	return asked != "" && asked != given && (given != "" || asked != "root" && asked != "0")
}

// warnOfUnused reports what the author asked for to no effect.
func (u *unpacker) warnOfUnused(members int) {
	warn := func(format string, args ...any) { u.Warnings = append(u.Warnings, fmt.Sprintf(format, args...)) }
	if n := len(u.ownerIgnored); n == 1 {
		warn("the owner of member %q is ignored; add owners=keep to the type to use it", u.ownerIgnored[0])
	} else if n > 1 {
		warn("the owners of member %q and %d more are ignored; add owners=keep to the type to use them", u.ownerIgnored[0], n-1)
	}
	if e := u.req.Entry; e.HasMode || len(e.ACLPosix)+len(e.ACLNFSv4)+len(e.Xattrs) > 0 {
		warn("the entry's own aclunix, ACLs and xattr do not apply to its members; set them in the archive")
	}
	if members == 0 && u.strip > 0 {
		warn("no member is left after strip; lower it")
	} else if members == 0 {
		warn("the archive is empty")
	}
}

type params struct {
	dest       string // relative to the root
	strip      int
	keepOwners bool
}

func parseParams(req *dispatch.Request) (params, error) {
	p := params{dest: req.Dir}
	var problems []error
	for _, name := range slices.Sorted(maps.Keys(req.Params)) {
		if err := p.set(name, req.Params[name]); err != nil {
			problems = append(problems, req.Malformed(0, "%v", err))
		}
	}
	return p, errors.Join(problems...)
}

func (p *params) set(name, value string) (err error) {
	switch name {
	case "dest":
		p.dest, err = archive.Dest(p.dest, value)
		return err
	case "strip":
		if p.strip, err = strconv.Atoi(value); err != nil || p.strip < 0 {
			return errors.New("the parameter strip is not a count of path parts; write it as strip=1")
		}
	case "owners":
		if p.keepOwners = value == "keep"; !p.keepOwners {
			return errors.New("the parameter owners can only be keep; to name an owner, use the entry's owner key")
		}
	default:
		return fmt.Errorf("unknown parameter %q; an archive takes dest, strip and owners", name)
	}
	return nil
}
