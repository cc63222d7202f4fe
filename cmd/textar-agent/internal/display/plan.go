package display

import (
	"cmp"
	"fmt"
	"io"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/text/safetext"
)

// Plan writes a dry run: stage by stage, in the order in which things would
// happen, with each row under the entry that asks for it.
func Plan(w io.Writer, plan *dispatch.Plan) {
	p := NewPrinter(w)
	p.plan(plan)
	p.Flush()
}

func (p *Printer) plan(plan *dispatch.Plan) {
	if len(plan.Problems) > 0 && len(plan.Files)+len(plan.Steps)+len(plan.Skipped) == 0 {
		return
	}
	if HasBundle(plan) {
		p.Heading(plan)
	}
	p.Values(plan.Values)
	p.stages(plan)
	p.Leftovers(plan, len(plan.Leftovers))
	if len(plan.Skipped) > 0 {
		p.Section("Skipped")
		for _, n := range plan.Skipped {
			p.row([]span{{text: "  "}}, span{n.Entry + ":", Yellow, true}, span{text: n.Message})
		}
	}

	p.Keys(plan.Keys)
	p.Logins(plan)

	p.WriteString("\n")
	if n := len(plan.Problems); n > 0 {
		p.row([]span{column(Red, "Refused:", 0)}, span{text: "the bundle has " + Count(n, "problem") + ", so none of this would happen."})
		return
	}
	p.row([]span{column(Bold, "Dry run:", 0)}, span{text: Tally(plan, false) + "."}, span{text: "Nothing was changed.", whole: true})
}

func (p *Printer) stages(plan *dispatch.Plan) {
	p.stage(plan, dispatch.Network, "Network stage")
	p.stage(plan, dispatch.Early, "Early stage")
	p.stage(plan, dispatch.Files, "Files stage")
	p.stage(plan, dispatch.Late, "Late stage")
	p.stage(plan, dispatch.Final, "Final stage")
}

// HasBundle reports whether a plan is of a bundle, and not only of the policy's jobs.
func HasBundle(plan *dispatch.Plan) bool { return plan.Bundle != "" }

// Heading says which bundle a plan is of, who signed it, and for which root.
func (p *Printer) Heading(plan *dispatch.Plan) {
	field := func(name string, value ...span) { p.row([]span{column("", name, labelWidth)}, value...) }
	var layers span
	if len(plan.Layers) > 0 {
		layers.text = "(unwrapped: " + strings.Join(plan.Layers, ", ") + ")"
	}
	field("Bundle", span{text: plan.Bundle, whole: true}, layers)
	if len(plan.Signers) > 0 {
		field("Signed by", span{text: strings.Join(plan.Signers, ", "), colour: Green})
	} else {
		field("Signed by", span{text: "nobody that the policy knows", colour: Yellow})
	}
	if plan.Root != "" {
		field("Root", span{text: plan.Root, whole: true})
	} else {
		field("Root", span{text: "none to compare with; the machine may need other files and steps", colour: Yellow})
	}
}

// A stepName tells a step from the others of its stage.
type stepName struct{ entry, id string }

// stage writes the steps of one phase, each with the files that it writes.
func (p *Printer) stage(plan *dispatch.Plan, phase dispatch.Phase, title string) {
	var steps []dispatch.Step
	written := map[stepName][]*dispatch.PlannedFile{}
	for _, s := range plan.Steps {
		if s.Phase == phase {
			steps, written[stepName{s.Entry, s.ID}] = append(steps, s), nil
		}
	}
	var main []*dispatch.PlannedFile
	for i := range plan.Files {
		f := &plan.Files[i]
		name := stepName{f.Entry, f.Step}
		switch files, ofStep := written[name]; {
		case f.Phase != phase:
		case ofStep && f.Step != "":
			written[name] = append(files, f)
		default:
			main = append(main, f)
		}
	}
	if len(steps)+len(main) == 0 {
		return
	}

	p.Section(title)
	entry := ""
	order, groups := byEntry(main)
	for _, entry = range order {
		p.entry(cmp.Or(entry, "plain entries"))
		p.files("    ", groups[entry])
	}
	for _, s := range steps {
		if s.Entry != entry {
			entry = s.Entry
			p.entry(entry + map[bool]string{true: " (the policy)"}[s.Job])
		}
		name := stepName{s.Entry, s.ID}
		p.step(s, written[name])
		delete(written, name)
	}
}

func (p *Printer) entry(name string) { fmt.Fprintf(p, "  %s\n", safetext.Escape(name)) }

// step writes an action: how often it runs, and what it does.
func (p *Printer) step(s dispatch.Step, files []*dispatch.PlannedFile) {
	label, colour, why := "once", Cyan, ""
	switch {
	case s.Status == dispatch.Skipped && s.Error != "":
		label, colour, why = "skip", Dim, "("+s.Error+")"
	case s.Status == dispatch.Skipped:
		label, colour, why = "skip", Dim, "(left out by --scripts skip)"
	case s.Status != dispatch.Pending:
		label, colour, why = "skip", Dim, "("+string(s.Status)+")"
	case len(files) > 0:
		label = "files"
	case s.Frequency == dispatch.PerBoot:
		label = "each boot"
	case s.Frequency == dispatch.PerOnce:
		label = "once ever"
	}
	p.row([]span{{text: "    "}, column(colour, label, labelWidth)}, span{text: s.Summary}, span{why, Dim, true})
	p.files("    ", files)
	if s.NoScript != "" {
		p.detail(Dim, "commands hidden: "+s.NoScript)
	}
	// The bar keeps a script from passing off its lines as rows of the plan.
	for line := range strings.Lines(s.Script) {
		p.detail("", strings.TrimSuffix("| "+line, " \n"))
	}
}

// Started says that a real run has begun an action.
func (p *Printer) Started(s dispatch.Step) {
	fmt.Fprintf(p, "  %s%s\n", p.Paint(Cyan, column("", "run", labelWidth).text), safetext.Escape(s.Entry+": "+s.Summary))
}

// Tally sums a plan up, as "2 paths to create, 1 unchanged; 1 action to run". If
// past is set, it speaks of a run that is over.
func Tally(plan *dispatch.Plan, past bool) string {
	ops := map[dispatch.Op]int{}
	for i := range plan.Files {
		ops[plan.Files[i].Op]++
	}
	var files, actions []string
	add := func(list []string, n int, noun, word string) []string {
		switch {
		case n == 0:
			return list
		case list == nil:
			return []string{Count(n, noun) + " " + word}
		}
		return append(list, fmt.Sprint(n, " ", word))
	}
	for _, op := range []dispatch.Op{dispatch.Create, dispatch.Write, dispatch.Edit, dispatch.Replace, dispatch.Update, dispatch.Remove} {
		word := "to " + string(op)
		if past {
			word = string(op) + "d"
		}
		files = add(files, ops[op], "path", word)
	}
	files = add(files, ops[dispatch.Unchanged], "path", "unchanged")

	statuses := map[dispatch.Status]int{}
	for _, s := range plan.Steps {
		statuses[s.Status]++
	}
	actions = add(actions, statuses[dispatch.Pending], "action", "to run")
	actions = add(actions, statuses[dispatch.Done], "action", "run")
	for _, status := range []dispatch.Status{dispatch.AlreadyDone, dispatch.Interrupted, dispatch.Skipped} {
		actions = add(actions, statuses[status], "action", string(status))
	}
	return cmp.Or(strings.Trim(strings.Join(files, ", ")+"; "+strings.Join(actions, ", "), "; "), "nothing to do")
}

// Logins says who will be able to log in, if the plan has a say in that.
func (p *Printer) Logins(plan *dispatch.Plan) {
	if plan.Logins == nil {
		return
	}
	p.Section("Logins")
	const widest = 16 // a longer name only moves its own row
	width := 0
	for _, l := range plan.Logins.Accounts {
		width = max(width, min(textWidth(l.User), widest))
	}
	indent := span{text: "  "}
	for _, l := range plan.Logins.Accounts {
		colour := Green
		if len(l.SSH) == 0 && !l.Console {
			colour = Yellow
		}
		p.row([]span{indent, column(colour, l.User, width+2)}, span{text: l.String()})
	}
	if len(plan.Logins.Accounts) == 0 {
		p.row([]span{indent}, span{text: "no user has a key or a password", colour: Yellow})
	}
	for _, caveat := range plan.Logins.Caveats {
		p.row([]span{indent}, span{text: "(" + caveat + ")", colour: Dim})
	}
}
