//go:build linux

package layout

import (
	"errors"
	"io/fs"
	"path"
	"path/filepath"
	"strings"

	"github.com/textaragent/textar-agent/internal/files/rootfs"
)

// configDir is where the agent of a root looks for its policy.
const configDir = "etc/textar-agent"

// A guard applies files.protect_agent.
type guard struct {
	caller uint32
	// own holds the agent's files and directories, and way the directories
	// and links that lead to them.
	own, way map[*rootfs.Place]contents
}

// contents says what of the agent's lies at a place, or beyond it.
type contents uint8

const (
	holdsConfig contents = 1 << iota // the policy or a key
	holdsState
)

const guardAdvice = " (files.protect_agent); leave it out, or turn that off in the policy"

var (
	errAgentFile = errors.New("it would change the agent's own policy, keys or state" + guardAdvice)
	errAgentWay  = errors.New("it would open the way to the agent's own policy, keys or state" + guardAdvice)
)

// newGuard protects this agent's files, and those that the root's own agent will use.
func newGuard(tree *rootfs.Tree, o Options) *guard {
	g := &guard{caller: o.Root.UID(), own: map[*rootfs.Place]contents{}, way: map[*rootfs.Place]contents{}}
	if !o.Policy.Files.ProtectAgent {
		return g
	}
	g.protectConfig(tree, o.Root.FS())
	g.protect(tree, o.DefaultStateDir, holdsState)
	for what, hostPaths := range map[contents][]string{holdsConfig: o.Policy.OwnFiles(), holdsState: o.StateDirs} {
		for _, hostPath := range hostPaths {
			// Every way of reading the path counts: as given, and through the host's links.
			resolved, _ := rootfs.RealPath(hostPath)
			dir, _ := rootfs.RealPath(filepath.Dir(hostPath))
			for _, p := range []string{hostPath, resolved, filepath.Join(dir, filepath.Base(hostPath))} {
				if name, inside := o.Root.Inside(p); inside {
					g.protect(tree, name, what)
				}
			}
		}
	}
	return g
}

// protect guards where a name leads, and the way there. It returns the place,
// unless that was guarded before or something blocks the way.
func (g *guard) protect(tree *rootfs.Tree, name string, what contents) *rootfs.Place {
	landing, err := tree.Trace(name)
	for _, p := range append(landing.Via, landing.Place) {
		for ; p != nil; p = p.Parent() {
			g.way[p] |= what
		}
	}
	if err != nil || g.own[landing.Place]&what != 0 {
		return nil
	}
	g.own[landing.Place] |= what
	return landing.Place
}

// protectConfig guards the configuration, and where the links in it lead.
func (g *guard) protectConfig(tree *rootfs.Tree, root fs.FS) {
	names := []string{configDir}
	for i := 0; i < len(names); i++ {
		p := g.protect(tree, names[i], holdsConfig)
		if p == nil || !p.IsDir() || p.Parent() == nil { // with the root itself, all is guarded
			continue
		}
		entries, _ := fs.ReadDir(root, p.Path()) // the root notes a fault, and planning fails on that
		for _, e := range entries {
			if !e.Type().IsRegular() {
				names = append(names, path.Join(p.Path(), e.Name()))
			}
		}
	}
}

func (g *guard) check(c *rootfs.Change) error {
	inPlace := c.Kind == rootfs.Directory || c.Kind == rootfs.Metadata
	if inPlace && c.Op == rootfs.Unchanged {
		return nil
	}
	if g.within(c.Place) {
		return errAgentFile
	}
	if g.way[c.Place] != 0 && (!inPlace || g.opensUp(c)) {
		return errAgentWay
	}
	return nil
}

// checkCreate is check for a path that an action makes, or mounts something over.
func (g *guard) checkCreate(p *rootfs.Place, mount bool) error {
	switch {
	case g.within(p.Parent()), !mount && g.own[p] != 0:
		return errAgentFile
	case mount && g.way[p]&holdsConfig != 0, !mount && g.way[p] != 0 && !p.IsDir():
		return errAgentWay
	}
	return nil
}

// within reports whether a place is one of the agent's own, or lies in one.
func (g *guard) within(p *rootfs.Place) bool {
	for ; p != nil; p = p.Parent() {
		if g.own[p] != 0 {
			return true
		}
	}
	return false
}

// opensUp reports whether a change lets another user add to a directory, or rename what is in it.
func (g *guard) opensUp(c *rootfs.Change) bool {
	p := c.Place
	givenAway := c.UID != 0 && c.UID != g.caller && (!p.Exists || c.UID != p.UID)
	return givenAway || c.Type() == fs.ModeDir && g.addsWriters(c)
}

// addsWriters reports whether a directory's new mode, group or ACL lets more
// users write to it than could before.
func (g *guard) addsWriters(c *rootfs.Change) bool {
	p := c.Place
	for name := range c.Xattrs {
		if strings.HasPrefix(name, "system.") { // an ACL
			return true
		}
	}
	writers := func(mode fs.FileMode, gid uint32) fs.FileMode {
		if gid == 0 {
			return mode & 0o002
		}
		return mode & 0o022
	}
	had := writers(p.Mode, p.GID)
	if c.GID != p.GID {
		had &^= 0o020
	}
	if p.Mode&^c.Mode&fs.ModeSticky != 0 {
		had = 0
	}
	// A mode that comes from the umask is the caller's own choice.
	return (c.HasMode || c.HasGID) && writers(c.Mode, c.GID)&^had != 0
}
