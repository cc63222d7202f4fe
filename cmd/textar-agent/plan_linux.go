package main

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/safetext"
)

// A planPrinter writes a plan for people. All that comes from the bundle goes
// through safetext.
type planPrinter struct {
	*bufio.Writer
	palette
}

func newPlanPrinter(w io.Writer) planPrinter { return planPrinter{bufio.NewWriter(w), paletteFor(w)} }

// printPlan writes a dry run, in the order in which things would happen.
func printPlan(w io.Writer, plan *dispatch.Plan) {
	if len(plan.Problems) > 0 && len(plan.Files)+len(plan.Steps)+len(plan.Skipped) == 0 {
		return
	}
	p := newPlanPrinter(w)
	defer p.Flush()
	p.heading(plan)
	p.steps("Before the files", plan.Steps, func(s dispatch.Step) bool { return s.Phase == dispatch.Network || s.Phase == dispatch.Early })
	deferred := slices.IndexFunc(plan.Files, func(f dispatch.PlannedFile) bool { return f.Deferred })
	if deferred < 0 {
		deferred = len(plan.Files)
	}
	if deferred > 0 {
		p.section("Files")
		p.files(plan.Files[:deferred])
	}
	p.steps("After the files", plan.Steps, func(s dispatch.Step) bool { return s.Phase != dispatch.Network && s.Phase != dispatch.Early })
	if deferred < len(plan.Files) {
		p.section("Files that those steps write")
		p.files(plan.Files[deferred:])
	}
	if len(plan.Skipped) > 0 {
		p.section("Skipped")
		for _, n := range plan.Skipped {
			fmt.Fprintf(p, "  %s: %s\n", p.paint(yellow, safetext.Escape(n.Entry)), safetext.Escape(n.Message))
		}
	}
	if n := len(plan.Problems); n > 0 {
		fmt.Fprintf(p, "\n%s the bundle has %s, so none of this would happen.\n", p.paint(red, "Refused:"), count(n, "problem"))
		return
	}
	fmt.Fprintf(p, "\n%s %s. Nothing was changed.\n", p.paint(bold, "Dry run:"), tally(plan, false))
}

func (p planPrinter) heading(plan *dispatch.Plan) {
	bundle := plan.Bundle
	if len(plan.Layers) > 0 {
		bundle += " (unwrapped: " + strings.Join(plan.Layers, ", ") + ")"
	}
	signers := p.paint(yellow, "nobody that the policy knows")
	if len(plan.Signers) > 0 {
		signers = p.paint(green, safetext.Escape(strings.Join(plan.Signers, ", ")))
	}
	fmt.Fprintf(p, "Bundle     %s\nSigned by  %s\nRoot       %s\n", safetext.Escape(bundle), signers, safetext.Escape(plan.Root))
}

func (p planPrinter) section(title string) { fmt.Fprintf(p, "\n%s\n", p.paint(bold, title)) }

// pad fills s to a width, in colour.
func (p planPrinter) pad(c colour, s string, width int) string {
	return p.paint(c, s) + strings.Repeat(" ", max(0, width-len(s)))
}

func (p planPrinter) files(files []dispatch.PlannedFile) {
	ownerWidth := 0
	for i := range files {
		ownerWidth = max(ownerWidth, min(len(files[i].Owner)+1+len(files[i].Group), 32))
	}
	for i := range files {
		f := &files[i]
		tint := green
		switch f.Op {
		case dispatch.Unchanged:
			tint = dim
		case dispatch.Replace, dispatch.Update:
			tint = yellow
		case dispatch.Remove:
			tint = red
		}
		mode, owner := f.Mode, safetext.Escape(f.Owner+":"+f.Group)
		if f.Op == dispatch.Remove {
			mode, owner = "", ""
		}
		p.WriteString("  " + p.pad(tint, string(f.Op), 11) + p.pad("", mode, 6) + p.pad("", owner, ownerWidth) + "  " + safetext.Escape(describePath(f)))
		if notes := fileNotes(f); notes != "" {
			p.WriteString("  " + p.paint(dim, "("+safetext.Escape(notes)+")"))
		}
		p.WriteString("\n")
		p.diff(f)
	}
}

func describePath(f *dispatch.PlannedFile) string {
	switch {
	case f.Type == "directory":
		return f.Path + "/"
	case f.Type == "hardlink":
		return f.Path + " => " + f.Target
	case f.Type == "symlink" && f.Op != dispatch.Remove:
		return f.Path + " -> " + f.Target
	}
	return f.Path
}

func fileNotes(f *dispatch.PlannedFile) string {
	notes := make([]string, 0, 4)
	if f.Type == "file" && f.Op != dispatch.Remove {
		notes = append(notes, formatSize(f.Size))
	}
	if f.RealPath != "" {
		notes = append(notes, "lands at "+f.RealPath)
	}
	notes = append(notes, f.Attributes...)
	if f.Entry != f.Path && !strings.HasPrefix(f.Entry, f.Path+"/") {
		notes = append(notes, "from "+f.Entry)
	}
	return strings.Join(notes, ", ")
}

func (p planPrinter) diff(f *dispatch.PlannedFile) {
	const indent = "      "
	if f.NoDiff != "" {
		fmt.Fprintf(p, "%s%s\n", indent, p.paint(dim, "content hidden: "+f.NoDiff))
	}
	for line := range strings.Lines(f.Diff) {
		tint := map[byte]colour{'+': green, '-': red, '@': cyan}[line[0]]
		fmt.Fprintf(p, "%s%s\n", indent, p.paint(tint, safetext.Lines(strings.TrimSuffix(line, "\n"))))
	}
}

func (p planPrinter) steps(title string, all []dispatch.Step, belongs func(dispatch.Step) bool) {
	first := true
	for _, s := range all {
		if !belongs(s) {
			continue
		}
		if first {
			p.section(title)
			first = false
		}
		verb, tint, notes := "run", cyan, s.Type
		if s.Status != dispatch.Pending {
			verb, tint = "skip", dim
			notes += ", " + cmp.Or(map[dispatch.Status]string{dispatch.Skipped: "left out by --scripts skip"}[s.Status], string(s.Status))
		}
		fmt.Fprintf(p, "  %s%s%s  %s\n", p.pad(tint, verb, 6), p.pad("", string(s.Frequency), 14),
			safetext.Escape(s.Entry+": "+s.Summary), p.paint(dim, "("+safetext.Escape(notes)+")"))
	}
}

// tally sums a plan up, as "2 to create, 1 unchanged; 1 action to run".
func tally(plan *dispatch.Plan, past bool) string {
	ops := map[dispatch.Op]int{}
	for i := range plan.Files {
		ops[plan.Files[i].Op]++
	}
	var files, actions []string
	for _, op := range []dispatch.Op{dispatch.Create, dispatch.Replace, dispatch.Update, dispatch.Remove, dispatch.Unchanged} {
		word := "to " + string(op)
		if op == dispatch.Unchanged {
			word = string(op)
		} else if past {
			word = string(op) + "d"
		}
		if n := ops[op]; n > 0 && files == nil {
			files = append(files, count(n, "path")+" "+word)
		} else if n > 0 {
			files = append(files, fmt.Sprint(n, " ", word))
		}
	}
	statuses := map[dispatch.Status]int{}
	for _, s := range plan.Steps {
		statuses[s.Status]++
	}
	for _, status := range []dispatch.Status{dispatch.Pending, dispatch.Done, dispatch.AlreadyDone, dispatch.Interrupted, dispatch.Skipped} {
		word := cmp.Or(map[dispatch.Status]string{dispatch.Pending: "to run", dispatch.Done: "run"}[status], string(status))
		if n := statuses[status]; n > 0 && actions == nil {
			actions = append(actions, count(n, "action")+" "+word)
		} else if n > 0 {
			actions = append(actions, fmt.Sprint(n, " ", word))
		}
	}
	return cmp.Or(strings.Trim(strings.Join(files, ", ")+"; "+strings.Join(actions, ", "), "; "), "nothing to do")
}
