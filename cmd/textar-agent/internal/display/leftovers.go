package display

import (
	"fmt"
	"io"

	"github.com/textaragent/textar-agent/dispatch"
)

// Leftovers lists, up to a limit, what earlier bundles have made and this one lacks.
func (p *Printer) Leftovers(plan *dispatch.Plan, limit int) {
	if len(plan.Leftovers) == 0 {
		return
	}
	p.Section("No longer in the bundle")
	for _, l := range plan.Leftovers[:min(limit, len(plan.Leftovers))] {
		label := column(Yellow, "stays", labelWidth)
		if l.Pruned {
			label = column(Red, "prune", labelWidth)
		}
		p.row([]span{{text: "  "}, label}, span{text: l.Kind + " " + l.Name, whole: true}, span{text: inBrackets(l.Reason), colour: Dim})
	}
	if len(plan.Leftovers) > limit {
		fmt.Fprintf(p, "  and %d more\n", len(plan.Leftovers)-limit)
	}
}

// Differences writes a plan that has only what it would take to bring a root back to its bundle.
func Differences(w io.Writer, plan *dispatch.Plan) {
	p := NewPrinter(w)
	defer p.Flush()
	if len(plan.Files)+len(plan.Steps) == 0 {
		p.WriteString("The machine is as its bundle says.\n")
	} else {
		p.WriteString("To bring the machine back to its bundle, an update would do this:\n")
		p.stages(plan)
	}
	p.Leftovers(plan, len(plan.Leftovers))
}
