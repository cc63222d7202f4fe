//go:build linux

package layout

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"iter"

	"github.com/textaragent/textar-agent/internal/files/rootfs"
	"github.com/textaragent/textar-agent/internal/host/accounts"
	"github.com/textaragent/textar-agent/policy"
)

// maxFindings bounds the problems of one layout, and its warnings.
const maxFindings = 1000

// Options say where, and under which rules, files are laid out.
type Options struct {
	Root   *rootfs.Root
	Policy *policy.Policy
	// StateDirs holds each host path by which the agent knows its state directory.
	StateDirs []string
	// DefaultStateDir is where the root's own agent keeps its state, relative to the root.
	DefaultStateDir string
	// Preview is a dry run on the running system by a user who could not apply
	// it. What only that user lacks is then no problem.
	Preview bool
	// Mounts lists the directories that are mounted over before the files are
	// written. They count as empty.
	Mounts []string
}

// A Layout holds files at the places where they land.
type Layout struct {
	root    *rootfs.Root
	policy  *policy.Policy
	preview bool

	tree     *rootfs.Tree
	guard    *guard
	accounts *accounts.DB

	transaction int
	nodes       []*node
	byPlace     map[*rootfs.Place]*node
	metadata    []*File
	parents     map[*rootfs.Place]bool
	// maxPlaces is how many paths the tree may look at.
	maxPlaces int
	tooMany   bool
	batch     *rootfs.Batch

	problems, warnings []Finding
}

// A node is what all the files that land at one place come to.
type node struct {
	*File
	transaction int // the last that writes it
	change      rootfs.Change
	real        string // the place's path
	via         []*rootfs.Place
	// replaces is the file that an earlier transaction leaves at the place.
	replaces *File
}

// New returns an empty layout. Close it when it has been read.
func New(o Options) *Layout {
	l := &Layout{root: o.Root, policy: o.Policy, preview: o.Preview, tree: o.Root.Tree(), byPlace: map[*rootfs.Place]*node{}}
	for _, name := range o.Mounts {
		l.tree.ExpectMount(name)
	}
	l.guard = newGuard(l.tree, o)
	l.maxPlaces = l.tree.Places() + 2*o.Policy.Limits.Entries + 1000
	l.accounts = accounts.New(l.ReadFile)
	return l
}

// Close releases the layout's descriptor. The layout stays usable.
func (l *Layout) Close() { l.tree.Close() }

// Add lays out one more file. The layout keeps f, and does not change it.
func (l *Layout) Add(f *File) {
	if f.Kind == rootfs.Metadata {
		l.metadata = append(l.metadata, f) // it may be for a file that comes later
	} else {
		l.reject(f, l.transaction, l.place(f))
	}
}

// NextTransaction takes the files so far as written, so that a plan can show a
// later transaction on top of them. Transactions are numbered from 0.
func (l *Layout) NextTransaction() {
	l.placeMetadata()
	l.transaction++
}

// Finish settles each file's attributes and checks them. willExist says whether
// an unknown user or group may be there by the time that the files are written.
func (l *Layout) Finish(willExist func(name string, group bool) bool) {
	l.placeMetadata()
	owners := owners{l, willExist}
	changes := make([]*rootfs.Change, 0, len(l.nodes))
	for _, n := range l.nodes {
		n.change.Err = cmp.Or(l.checkVia(n), owners.fill(n))
		changes = append(changes, &n.change)
	}
	l.batch = rootfs.NewBatch(l.tree, changes)
	for _, c := range l.batch.Changes {
		n := l.nodeOf(c)
		if c.Err == nil && c.For == nil {
			c.Err = l.checkSettled(n)
		}
		if c.Err == nil {
			l.noteRisks(n, c)
		}
		l.reject(n.File, n.transaction, c.Err)
	}
	l.checkPolicies()
}

// nodeOf returns the node that a change is for.
func (l *Layout) nodeOf(c *rootfs.Change) *node { return l.byPlace[cmp.Or(c.For, c).Place] }

// A Finding is a problem with a file, or a warning about it.
type Finding struct {
	File        *File
	Transaction int
	Err         error
	// Obstacle marks a warning that the commit fails unless something clears the way first.
	Obstacle bool
}

// Findings returns what was found so far.
func (l *Layout) Findings() (problems, warnings []Finding) { return l.problems, l.warnings }

// reject notes a problem with a file, if err is one.
func (l *Layout) reject(f *File, transaction int, err error) {
	if err == nil || len(l.problems) >= maxFindings {
		return
	}
	if l.preview && errors.Is(err, fs.ErrPermission) {
		l.warn(Finding{File: f, Transaction: transaction, Err: fmt.Errorf("%s: %w; it is left out of this plan, so run as root to see it", f.Path, err)})
		return
	}
	l.problems = append(l.problems, Finding{File: f, Transaction: transaction, Err: err})
}

func (l *Layout) warn(f Finding) {
	if len(l.warnings) < maxFindings {
		l.warnings = append(l.warnings, f)
	}
}

func (l *Layout) warnf(n *node, format string, args ...any) {
	l.warn(Finding{File: n.File, Transaction: n.transaction, Err: fmt.Errorf(format, args...)})
}

// A Change is what a finished layout does at one place.
type Change struct {
	*rootfs.Change
	// File asked for the place or, if For is set, for something beneath it.
	File *File
	// RealPath is where File lands.
	RealPath    string
	Transaction int
}

// Len returns how many changes there are at most.
func (l *Layout) Len() int { return len(l.batch.Changes) }

// Changes yields the changes that have no problem, each directory before its content.
func (l *Layout) Changes() iter.Seq[Change] {
	return func(yield func(Change) bool) {
		for _, c := range l.batch.Changes {
			if n := l.nodeOf(c); c.Err == nil && n.change.Err == nil && !yield(Change{c, n.File, n.real, n.transaction}) {
				return
			}
		}
	}
}

// Makes reports whether the layout would make a directory that leads to name, or name itself.
func (l *Layout) Makes(name string) bool {
	landing, err := l.tree.Resolve(name, true)
	return err != nil || l.batch.Touches(landing.Place)
}

// Commit writes a finished layout of one transaction, as [rootfs.Batch.Commit]
// does. If the failure is that of one file, it is returned with the error.
func (l *Layout) Commit(ctx context.Context, hooks rootfs.Hooks) (*File, error) {
	l.tree.RootCreated()
	err := l.batch.Commit(ctx, hooks)
	if e, ok := errors.AsType[*rootfs.Error](err); ok {
		return l.nodeOf(e.Change).File, err
	}
	return nil, err
}
