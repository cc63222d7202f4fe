//go:build linux

package dispatch

import (
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/internal/files/layout"
	"github.com/textaragent/textar-agent/internal/files/rootfs"
)

// planFiles lays out the pending transactions, each on top of those before it.
// It does so in three groups, so that the cost stays in proportion however many
// there are: those before the main transaction, that one, and those after.
func (p *planner) planFiles() {
	main := slices.IndexFunc(p.steps, (*step).isMain)
	before, through, all := p.steps[:main], p.steps[:main+1], p.steps

	if len(transactions(before)) > 0 {
		p.beforeMain = p.layOut(before)
		p.judge(p.beforeMain, before, 0, madeBy(before))
	}
	// The handlers' view of the root will do, unless an earlier step changes what it shows.
	if p.beforeMain != nil || len(mounts(before)) > 0 {
		p.main.Close()
		p.main = p.layOut(through)
	}
	p.judge(p.main, through, main, madeBy(before))
	final := p.main
	if len(transactions(all[main+1:])) > 0 {
		final = p.layOut(all)
		defer final.Close()
		// Any owner will do for now, since a package may bring it.
		p.judge(final, all, main+1, func(string, bool) bool { return true })
	}

	for _, s := range pendingSteps(all) {
		s.checkCreates(final, func(err error) { p.found.fail(s.origin, s.Line, false, err) })
	}
	p.planLogins(final)
	if first := slices.IndexFunc(all, (*step).pending); first == main {
		all[main].layout = p.main
	}
}

// layOut returns a layout of the pending transactions among some steps.
func (p *planner) layOut(steps []*step) *layout.Layout {
	l := p.target.newLayout(mounts(steps))
	for _, s := range transactions(steps) {
		for _, f := range s.files {
			l.Add(f)
		}
		l.NextTransaction()
	}
	return l
}

// judge finishes the layout of some steps, and adds to the plan what concerns
// those from the index first on. The ones before have been judged already.
func (p *planner) judge(l *layout.Layout, steps []*step, first int, willExist func(name string, group bool) bool) {
	// If the earlier files were in order alone, a problem with them now is the later ones' doing.
	earlierPassed := len(p.found.problems) == 0
	l.Finish(willExist)
	owners := transactions(steps)
	problems, warnings := l.Findings()
	for _, f := range problems {
		if owners[f.Transaction].index >= first || earlierPassed {
			p.found.failFile(f.File, f.Err)
		}
	}
	for _, f := range warnings {
		switch s := owners[f.Transaction]; {
		case s.index < first:
		case !f.Obstacle:
			p.found.warnOf(originOf(f.File), f.Err.Error())
		case slices.ContainsFunc(p.steps[:s.index], (*step).runsSomething): // it may clear the way
			p.found.warnOf(originOf(f.File), fmt.Sprintf("writing %s will fail as things stand: %v", f.File.Path, f.Err))
		default:
			p.found.failFile(f.File, f.Err)
		}
	}

	d := newDescriber(l, p.agent.Diff, p.bundle.sealed)
	p.plan.Files = slices.Grow(p.plan.Files, l.Len())
	for c := range l.Changes() {
		if s := owners[c.Transaction]; s.index >= first {
			f := d.describe(c)
			p.replaced += c.Replaces()
			f.Job = s.job() != nil
			f.Phase, f.Step, f.Deferred = s.Phase, s.ID, !s.isMain() && s.Phase.order() >= Files.order()
			p.plan.Files = append(p.plan.Files, f)
		}
	}
}

// checkCreates applies the rules for files to the paths that an action makes or mounts over.
func (s *step) checkCreates(l *layout.Layout, fail func(error)) {
	for i, name := range slices.Concat(s.Creates, s.Mounts) {
		if err := l.CheckCreate(s.origin, name, i >= len(s.Creates)); err != nil {
			fail(fmt.Errorf("%s: %w", name, err))
		}
	}
}

// transactions returns the pending transactions among some steps.
func transactions(steps []*step) []*step {
	return slices.DeleteFunc(slices.Clone(steps), func(s *step) bool { return !s.pending() || !s.isTransaction() })
}

// mounts returns what the pending ones among some steps mount.
func mounts(steps []*step) (dirs []string) {
	for _, s := range pendingSteps(steps) {
		dirs = append(dirs, s.Mounts...)
	}
	return dirs
}

// madeBy returns a test of whether one of some steps may make a user or a group.
func madeBy(steps []*step) func(name string, group bool) bool {
	return func(name string, group bool) bool {
		return slices.ContainsFunc(steps, func(s *step) bool {
			return s.pending() && (s.Command != nil || !group && slices.Contains(s.Users, name) || group && slices.Contains(s.Groups, name))
		})
	}
}

// noticeStateDir drops a layout that would make the state directory or one
// above it, since those have been made since planning.
func (a *agenda) noticeStateDir(t *target) {
	name, inside := t.root.Inside(t.stateDir)
	for _, s := range a.steps {
		if l := s.layout; l != nil && inside {
			if l.Makes(name) {
				s.layout = nil
			}
			l.Close()
		}
	}
}

// A describer turns a layout's changes into the rows of a plan. The rows share
// their strings, since there may be very many.
type describer struct {
	layout       *layout.Layout
	diff, sealed bool
	parents      map[*rootfs.Place]string
	modes        map[fs.FileMode]string
}

func newDescriber(l *layout.Layout, diff, sealed bool) *describer {
	return &describer{l, diff, sealed, map[*rootfs.Place]string{}, map[fs.FileMode]string{}}
}

func (d *describer) describe(c layout.Change) PlannedFile {
	file, place := c.File, c.Place
	f := PlannedFile{
		Op: [...]Op{
			rootfs.Unchanged: Unchanged, rootfs.Create: Create, rootfs.Replace: Replace, rootfs.Update: Update, rootfs.Remove: Remove,
		}[c.Op],
		Type: typeName(c.Type()), Mode: d.mode(c.Mode), Entry: file.Source.Label(), Line: file.Source.Line(),
	}
	f.Owner, f.Group = d.layout.OwnerNames(c)
	if c.For != nil {
		f.Path = d.parentPath(c)
		return f
	}

	if f.Path, f.Size, f.Target = file.Path, c.Size(), file.Target; c.RealPath != file.Path {
		f.RealPath = c.RealPath
	}
	switch file.Kind {
	case rootfs.Hardlink:
		f.Type = "hardlink"
	case rootfs.Metadata:
		if f.Target = place.Target; place.IsRegular() {
			f.Size = place.Size
		}
	}
	if place.Exists && c.Op != rootfs.Remove && (place.Mode != c.Mode|c.Type() || place.UID != c.UID || place.GID != c.GID) {
		f.Was = &PathState{Type: typeName(place.Mode.Type()), Mode: d.mode(place.Mode), Target: place.Target}
		f.Was.Owner, f.Was.Group = d.layout.AccountNames(place.UID, place.GID)
	}
	f.Attributes = attributeNames(file)
	if d.diff {
		f.Diff, f.NoDiff = d.layout.Diff(c, d.sealed)
	}
	return f
}

// mode returns four octal digits.
func (d *describer) mode(mode fs.FileMode) string {
	if d.modes[mode] == "" {
		d.modes[mode] = octalMode(mode)
	}
	return d.modes[mode]
}

// parentPath returns the path of a directory that is made for something beneath
// it. The paths are slices of that one's, so a deep tree costs no more than its names did.
func (d *describer) parentPath(c layout.Change) string {
	name := c.RealPath
	for p := c.For.Place.Parent(); p.Parent() != nil && d.parents[c.Place] == ""; p = p.Parent() {
		name = name[:strings.LastIndexByte(name, '/')]
		d.parents[p] = name
	}
	return d.parents[c.Place]
}
