package display

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/text/safetext"
)

// Values lists a machine's values and where each has come from, if there are any.
func (p *Printer) Values(values map[string]dispatch.Value) {
	if len(values) > 0 {
		p.Section("Values")
	}
	for _, name := range slices.Sorted(maps.Keys(values)) {
		v := values[name]
		fmt.Fprintln(p, safetext.Escape(fmt.Sprintf("  %-18s %s (%s)", name, cmp.Or(v.Text, "sealed"), v.From)))
	}
}
