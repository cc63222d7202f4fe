package dispatch

import (
	"context"
	"embed"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"github.com/textaragent/textar-agent/internal/files/layout"
	"github.com/textaragent/textar-agent/internal/files/rootfs"
	"github.com/textaragent/textar-agent/internal/text/vars"
	"github.com/textaragent/textar-agent/policy"
	"github.com/textaragent/textar-agent/verify"
)

// A Checker finds what is wrong with a bundle in itself. It needs no root, so it
// works on every operating system. Its fields are as in Agent.
type Checker struct {
	Policy   *policy.Policy
	Handlers *Registry
	// Facts that are not given have example values.
	Facts map[string]string
	// Vars that are not given take each value that their declaration lists, or an example.
	Vars map[string]string
	// Diff fills in only [Step.Script].
	Diff bool
}

// Check verifies a bundle and asks the handlers about its entries, with
// [Request.NoRoot] set. It starts no program, not even a plugin's check. It asks
// again for the facts and values that lead into the other branches of a template.
//
// The plan has no Root. Its files are those that the bundle asks for, with the
// Op [Write], [Edit], [Update] or [Remove], and with only the attributes that it
// gives them. A real root may come to other files and steps. The error is the
// plan's Problems, or else that of the context.
func (c *Checker) Check(ctx context.Context, name string, userData []byte) (*Plan, error) {
	bundle := admit(c.Policy, name, userData, time.Time{})
	found := bundle.found
	if c.Policy.Signatures.Require == policy.RequireNone && len(c.Policy.Keys) == 0 {
		found.warnings = slices.DeleteFunc(found.warnings, bundle.isAboutSignatures)
	}

	unchecked, first := bundle.clone(), &trial{choices: map[string][]string{}}
	plan := c.outline(ctx, bundle, first)
	c.tryOthers(ctx, unchecked, first, found)
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	var err error
	plan.Verdict, err = bundle.conclude()
	return plan, err
}

// outline plans a bundle for the machine of one trial. The plan has no verdict yet.
func (c *Checker) outline(ctx context.Context, bundle *admission, t *trial) *Plan {
	found, main := bundle.found, layout.NewOutline(c.Policy)
	r := newRouter(c.Policy, c.Handlers, found, Request{Root: emptyRoot{}, NoRoot: true, planned: main, discreet: bundle.sealed})
	r.facts, r.values = factSource{values: c.Facts}, newValueSet(bundle)
	r.values.trial = t
	r.values.find = func(context.Context, []string) (map[string]vars.Given, error) {
		return broughtValues(bundle.values, c.Vars), nil
	}
	r.addFile = func(f *layout.File) { addToOutline(main, f, found) }
	if bundle.archive != nil {
		r.route(ctx, bundle)
		bundle.judgeRotation()
	}

	plan := &Plan{Files: []PlannedFile{}, Steps: []Step{}, Skipped: append([]Note{}, r.skipped...), Claims: r.claims, Values: r.values.report()}
	slices.SortStableFunc(r.actions, func(a, b entryAction) int { return a.Phase.order() - b.Phase.order() })
	early := 0
	for _, a := range r.actions {
		step := a.describe()
		if step.Status = Pending; c.Diff {
			step.Script, step.NoScript = a.showScript(bundle.sealed)
		}
		plan.Steps = append(plan.Steps, step)
		plan.Files = append(plan.Files, c.checkAction(a, found)...)
		if a.Phase.order() < Files.order() {
			early = len(plan.Files)
		}
	}
	plan.Files = slices.Insert(plan.Files, early, finishOutline(main, &Action{Phase: Files}, found)...)
	return plan
}

// isAboutSignatures reports whether a warning of the admission's says that no
// signature was required, or that one could not be verified.
func (a *admission) isAboutSignatures(warning Note) bool {
	return warning.Line == 0 || slices.ContainsFunc(a.sigs.Signatures, func(s verify.Signature) bool { return s.Entry.Line == warning.Line })
}

// checkAction checks an action, and returns the files that it writes.
func (c *Checker) checkAction(a entryAction, found *findings) []PlannedFile {
	if a.Command != nil {
		if _, err := a.Command.start(); err != nil {
			found.fail(a.origin, max(a.Line, 1), true, err)
		}
	}
	transaction := layout.NewOutline(c.Policy)
	for _, name := range slices.Concat(a.Creates, a.Mounts) {
		if err := transaction.CheckCreate(a.origin, name); err != nil {
			found.fail(a.origin, a.Line, false, fmt.Errorf("%s: %w", name, err))
		}
	}
	for _, f := range a.files {
		addToOutline(transaction, f, found)
	}
	return finishOutline(transaction, &a.Action, found)
}

// addToOutline puts a file into a transaction, or else notes its problem.
func addToOutline(transaction *layout.Outline, f *layout.File, found *findings) {
	if err := transaction.Add(f); err != nil {
		found.failFile(f, err)
	}
}

// finishOutline checks a transaction's files against one another, and describes them.
// The main transaction is an action with no Files.
func finishOutline(transaction *layout.Outline, by *Action, found *findings) []PlannedFile {
	rows := make([]PlannedFile, 0, len(transaction.Files))
	for _, f := range transaction.Files {
		if err := transaction.CheckParents(f); err != nil {
			found.failFile(f, err)
			continue
		}
		row := outlineFile(f)
		row.Phase, row.Step, row.Deferred = by.Phase, by.ID, by.Files != nil && by.Phase.order() >= Files.order()
		rows = append(rows, row)
	}
	return rows
}

func outlineFile(f *layout.File) PlannedFile {
	row := PlannedFile{
		Path: f.Path, Op: Write, Type: typeName(f.Kind.Type()), Owner: f.Owner, Group: f.Group, Target: f.Target,
		Attributes: attributeNames(f), Entry: f.Source.Label(), Line: f.Source.Line(),
	}
	if f.Group == ":" {
		row.Group = f.Owner
	}
	if f.HasMode {
		row.Mode = octalMode(f.Mode)
	}
	if f.Content != nil {
		row.Size = f.Content.Size()
	}
	switch {
	case f.Edit != nil:
		row.Op = Edit
	case f.Kind == rootfs.Hardlink:
		row.Type = "hardlink"
	case f.Kind == rootfs.Metadata:
		row.Op, row.Type = Update, typeName(f.Expect)
	case f.Kind == rootfs.Absent:
		row.Op = Remove
	}
	return row
}

// emptyRoot is a root with nothing in it.
type emptyRoot struct{ embed.FS }

func (r emptyRoot) Stat(name string) (fs.FileInfo, error)  { return fs.Stat(r.FS, name) }
func (r emptyRoot) Lstat(name string) (fs.FileInfo, error) { return r.Stat(name) }

func (emptyRoot) ReadLink(name string) (string, error) {
	return "", &fs.PathError{Op: "readlink", Path: name, Err: fs.ErrNotExist}
}
