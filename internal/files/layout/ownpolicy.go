//go:build linux

package layout

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/textaragent/textar-agent/internal/files/rootfs"
	"github.com/textaragent/textar-agent/policy"
)

// checkPolicies refuses files that would leave the agent with a policy that does not
// load. Every later bundle would then be refused, so none could repair it. This covers
// the policy that the root's own agent reads, and that of this run if it lies in the root.
func (l *Layout) checkPolicies() {
	if l.policy.Files.ProtectAgent {
		return // the guard refuses any change
	}
	changes := map[*rootfs.Place]*rootfs.Change{}
	for _, c := range l.batch.Changes {
		if c.Err == nil && c.Op != rootfs.Unchanged && c.Op != rootfs.Update {
			changes[c.Place] = c
		}
	}
	const rootsOwn = "/" + configDir + "/policy.yaml"
	l.checkPolicy(rootsOwn, &policyView{layout: l, changes: changes})
	if file := l.policy.File(); file != "" && file != filepath.Join(l.root.Path(), rootsOwn) {
		l.checkPolicy(file, &policyView{layout: l, changes: changes, hostPaths: true})
	}
}

// checkPolicy holds a fault against the bundle only if it changes one of the policy's files.
func (l *Layout) checkPolicy(file string, v *policyView) {
	l.checkRotatedKeys(file, v)
	err := policy.Check(file, v.readFile, v.listDir)
	if err == nil || v.changed == nil || l.preview && v.denied {
		return
	}
	first, _, _ := strings.Cut(err.Error(), "\n")
	n := l.nodeOf(v.changed)
	l.reject(n.File, n.transaction, fmt.Errorf("it would leave a policy that does not load, which no later bundle could repair: %s", first))
}

// checkRotatedKeys lets a bundle change the file of a policy's rotated keys only if it may
// write that policy too. Otherwise a rule that keeps it from the policy would not guard the keys.
func (l *Layout) checkRotatedKeys(policyFile string, v *policyView) {
	const suffix = ".rotation"
	name, inside := v.inRoot(policyFile + suffix)
	if !inside {
		return
	}
	name = strings.TrimPrefix(name, "/")
	landing, err := l.tree.Resolve(name, false)
	n := l.byPlace[landing.Place]
	if err != nil || n == nil || n.Rotation || n.Exact {
		return
	}
	mayWritePolicy := func(beside string) error { return checkPath(l.policy, n.Source, strings.TrimSuffix(beside, suffix)) }
	if err := cmp.Or(mayWritePolicy(name), mayWritePolicy(n.real)); err != nil {
		l.reject(n.File, n.transaction, fmt.Errorf("it would replace the policy's keys, which takes the right to write the policy: %w", err))
	}
}

// A policyView shows a policy's files as they will be once a layout is written.
type policyView struct {
	layout  *Layout
	changes map[*rootfs.Place]*rootfs.Change
	// hostPaths says that paths are the host's. Otherwise they start at the root.
	hostPaths bool

	// changed is the last change that reading has come upon.
	changed *rootfs.Change
	// denied says that the caller may not read one of the files.
	denied bool
}

// inRoot returns the name in the root that a path stands for, if there is one.
func (v *policyView) inRoot(file string) (name string, inside bool) {
	if !v.hostPaths {
		return file, true
	}
	name, inside = v.layout.root.Inside(file)
	if inside {
		return name, true
	}
	resolved, _ := rootfs.RealPath(file) // an empty path lies in no root
	return v.layout.root.Inside(resolved)
}

func (v *policyView) readFile(file string) (data []byte, err error) {
	defer func() { v.denied = v.denied || errors.Is(err, fs.ErrPermission) }()
	name, inside := v.inRoot(file)
	if !inside {
		return os.ReadFile(file)
	}
	p, err := v.resolve(name)
	if err != nil {
		return nil, err
	}
	c := v.changes[p]
	if c == nil {
		return v.layout.contentAt(p, nil)
	}
	v.changed = c
	if c.Type() == fs.ModeDir {
		return nil, syscall.EISDIR
	}
	return v.layout.contentAt(p, v.layout.byPlace[p])
}

func (v *policyView) listDir(dir string) (names []string, err error) {
	defer func() { v.denied = v.denied || errors.Is(err, fs.ErrPermission) }()
	name, inside := v.inRoot(dir)
	if !inside {
		return entryNames(os.ReadDir(dir))
	}
	p, err := v.resolve(name)
	if err != nil {
		return nil, err
	}
	if c := v.changes[p]; c != nil && c.Type() != fs.ModeDir {
		v.changed = c
		return nil, syscall.ENOTDIR
	}
	names, err = entryNames(fs.ReadDir(v.layout.root.FS(), p.Path()))
	if err != nil && v.changes[p] == nil {
		return nil, err
	}
	listed := map[string]bool{}
	for _, name := range names {
		listed[name] = true
	}
	for _, c := range v.layout.batch.Changes {
		if c.Place.Parent() != p || v.changes[c.Place] == nil {
			continue
		}
		v.changed = c
		name := path.Base(c.Place.Path())
		if c.Op == rootfs.Remove {
			delete(listed, name)
		} else {
			listed[name] = true
		}
	}
	return slices.Sorted(maps.Keys(listed)), nil
}

func entryNames(entries []fs.DirEntry, err error) ([]string, error) {
	names := make([]string, len(entries))
	for i, e := range entries {
		names[i] = e.Name()
	}
	return names, err
}

// resolve follows a name one part at a time, since the bundle may make or remove a
// link at any of them.
func (v *policyView) resolve(name string) (*rootfs.Place, error) {
	const maxLinks = 40
	var p *rootfs.Place
	dir, parts := "/", strings.Split(name, "/")
	for links := 0; len(parts) > 0; {
		landing, err := v.layout.tree.Resolve(path.Join(dir, parts[0]), false)
		if err != nil {
			return nil, err
		}
		p, parts = landing.Place, parts[1:]
		target := p.Target
		c := v.changes[p]
		switch {
		case c == nil:
		case c.Op == rootfs.Remove:
			v.changed = c
			return nil, fs.ErrNotExist
		case c.Type() == fs.ModeDir:
			target = ""
		case c.Kind == rootfs.Hardlink:
			v.changed, target = c, "/"+v.layout.byPlace[p].Target
		default:
			v.changed, target = c, v.layout.byPlace[p].Target
		}
		if target == "" {
			dir = "/" + p.Path()
			continue
		}
		links++
		if links > maxLinks {
			return nil, syscall.ELOOP
		}
		if path.IsAbs(target) {
			dir = "/"
		}
		parts = append(strings.Split(target, "/"), parts...)
	}
	return p, nil
}
