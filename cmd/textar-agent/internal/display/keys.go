package display

import (
	"time"

	"github.com/textaragent/textar-agent/dispatch"
)

// Keys lists the keys that come, stay and go, if the bundle has a rotation.
func (p *Printer) Keys(changes []dispatch.KeyChange) {
	if len(changes) == 0 {
		return
	}
	p.Section("Keys")
	for _, k := range changes {
		label := column(Dim, "keep", labelWidth)
		switch k.Op {
		case dispatch.Create:
			label = column(Green, "add", labelWidth)
		case dispatch.Remove:
			label = column(Red, "remove", labelWidth)
		case dispatch.Update:
			label = column(Yellow, "change", labelWidth)
		}
		text := k.Name + " (key " + k.ID + ")"
		if k.Limited {
			text += ", limited"
		}
		if !k.Expires.IsZero() {
			text += ", expires " + k.Expires.Format(time.RFC3339)
		}
		p.row([]span{{text: "  "}, label}, span{text: text})
	}
}
