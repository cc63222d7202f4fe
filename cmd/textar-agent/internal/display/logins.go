package display

import "github.com/textaragent/textar-agent/dispatch"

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
