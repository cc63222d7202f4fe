//go:build linux

package layout

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/internal/files/rootfs"
	"github.com/textaragent/textar-agent/internal/text/unixmode"
	"github.com/textaragent/textar-agent/policy"
)

// checkLanding applies the rules for where a node really is.
func (l *Layout) checkLanding(n *node) error {
	if n.change.Place.Parent() == nil {
		return errors.New("it leads to the root itself; use another path")
	}
	if n.Exact {
		return nil
	}
	if n.real != n.Path && !n.Rotation {
		if err := checkPath(l.policy, n.Source, n.real); err != nil {
			return fmt.Errorf("it lands at %s: %w", n.real, err)
		}
	}
	if n.Kind != rootfs.Symlink {
		return nil
	}
	end, inside := LinkEnd(n.real, n.Target)
	if !inside {
		return fmt.Errorf("it lands at %s: %w", n.real, errAboveRoot)
	}
	if n.Source.IsJob() {
		return nil
	}
	if p := n.change.Place; !p.IsLink() || p.Target != n.Target {
		if err := l.policy.CheckLink(n.real); err != nil {
			return err
		}
	}
	if !l.limited(n.Source.Grant()) {
		return nil
	}
	// After a name, ".." could step out of wherever a link of that name leads.
	parts := slices.DeleteFunc(strings.Split(n.Target, "/"), func(part string) bool { return part == "" || part == "." })
	if first := slices.IndexFunc(parts, func(part string) bool { return part != ".." }); first >= 0 && slices.Contains(parts[first:], "..") {
		return errors.New("a key with paths may not sign a link whose target has .. after a name; write the target plainly")
	}
	err := n.Source.Grant().Path(end)
	if err == nil {
		var landing rootfs.Landing
		if landing, err = l.tree.Resolve(end, true); err == nil {
			err = n.Source.Grant().Path(landing.Place.Path())
		}
	}
	if err != nil {
		return fmt.Errorf("the link's target: %w", err)
	}
	return nil
}

// checkVia refuses a path through a link of the root's that the bundle replaces.
func (l *Layout) checkVia(n *node) error {
	for _, link := range n.via {
		if other := l.byPlace[link]; other != nil && other.Kind != rootfs.Metadata {
			return errThroughPlannedLink(other)
		}
	}
	return nil
}

// checkSettled applies the rules for the attributes that a node ends up with,
// which it may have from the file that it replaces.
func (l *Layout) checkSettled(n *node) error {
	c := &n.change
	if n.Rotation || n.Exact {
		return nil
	}
	if err := l.guard.check(c); err != nil || c.Kind == rootfs.Absent {
		return err
	}
	if err := l.checkAboveDenied(n); err != nil {
		return err
	}
	mode := c.Mode | c.Type()
	setID := mode&fs.ModeSetuid != 0 || mode&fs.ModeSetgid != 0 && !mode.IsDir()
	if setID && (c.HasMode || c.Op != rootfs.Unchanged) {
		_, unsigned := n.Source.Grant().Bundle()
		if err := cmp.Or(l.policy.CheckMode(mode), unsigned); err != nil && !c.HasMode {
			return fmt.Errorf("it would keep the mode of the file that is there, and %w", err)
		} else if err != nil {
			return err
		}
	}
	if l.root.UID() == 0 || l.preview || c.Op == rootfs.Unchanged {
		return nil
	}
	if c.UID != l.root.UID() && c.UID != futureID {
		return errors.New("only root can give it another user as its owner; run as root")
	}
	if groups, _ := os.Getgroups(); c.HasGID && c.GID != l.root.GID() && c.GID != futureID && !slices.Contains(groups, int(c.GID)) {
		return errors.New("only root can give it that group; run as root")
	}
	return nil
}

// checkAboveDenied refuses to open a directory that leads to a denied path,
// since another user could then write what the bundle may not.
func (l *Layout) checkAboveDenied(n *node) error {
	c := &n.change
	if len(l.policy.Files.Deny) == 0 || n.Source.IsJob() || c.Type() != fs.ModeDir || c.Op == rootfs.Unchanged || !l.guard.opensUp(c) {
		return nil
	}
	// A user who owns the directory above gains nothing by owning this one.
	if above := c.Place.Parent(); !l.guard.addsWriters(c) && (above.Exists && above.UID == c.UID || !above.Exists && c.UID == futureID) {
		return nil
	}
	for _, glob := range l.policy.Files.Deny {
		// A link is refused in just the places that lead to a denied path.
		only := policy.Policy{Files: policy.Files{Deny: []string{glob}}}
		if only.CheckLink(n.real) != nil || only.CheckLink(n.Path) != nil {
			return fmt.Errorf("it would let another user write %q, which the policy's files.deny forbids; leave its owner and mode alone, or change that rule", glob)
		}
	}
	return nil
}

// limited reports whether a grant rests on a key with paths or types.
func (l *Layout) limited(g policy.Grant) bool {
	return l.policy.Signatures.Require != policy.RequireNone && !Unlimited(l.policy, g.Signers())
}

// noteRisks warns of a change that is allowed, but is likely to fail or to be a mistake.
func (l *Layout) noteRisks(n *node, c *rootfs.Change) {
	if c.Obstacle != nil {
		l.warn(Finding{File: n.File, Transaction: n.transaction, Err: c.Obstacle, Obstacle: true})
	}
	was := c.Place.Mode & rootfs.ModeBits
	if c.Op != rootfs.Update || !c.Place.IsDir() || n.Exact {
		return
	}
	if was&^c.Mode&fs.ModeSticky != 0 {
		l.warnf(n, "%s loses its sticky bit (%04o becomes %04o); give it that mode only if this is meant", n.real, unixmode.Bits(was), unixmode.Bits(c.Mode))
	} else if c.Mode&^was&0o077 != 0 {
		l.warnf(n, "%s is opened to more users (%04o becomes %04o); give it that mode only if this is meant", n.real, unixmode.Bits(was), unixmode.Bits(c.Mode))
	}
}

// CheckCreate applies the rules for files to a path that an action makes by its
// own means. If the action mounts something there, the agent's state may lie
// beneath, as that follows the mount.
func (l *Layout) CheckCreate(source Source, name string, mount bool) error {
	if !beneathRoot(name) {
		return errNotBeneathRoot
	}
	if err := checkPath(l.policy, source, name); err != nil {
		return err
	}
	place, _, err := l.final(name)
	if l.preview && errors.Is(err, fs.ErrPermission) {
		return nil
	} else if err != nil {
		return err
	}
	for dir := place.Parent(); dir != nil; dir = dir.Parent() {
		if planned := l.byPlace[dir]; planned != nil && planned.Kind == rootfs.Symlink {
			return errThroughPlannedLink(planned)
		}
	}
	if err := checkPath(l.policy, source, place.Path()); err != nil {
		return fmt.Errorf("it lands at %s: %w", place.Path(), err)
	}
	return l.guard.checkCreate(place, mount)
}

func errThroughPlannedLink(link *node) error {
	return fmt.Errorf("its path passes through the link %s, which this bundle writes; name the real path", link.real)
}
