package network

import (
	"regexp"
	"slices"
)

// HasSigned reports whether the root has network files that a bundle has brought.
func (s *System) HasSigned() bool { return s.written(signed) != nil || s.read(plainRecord) != nil }

// PlanWithdrawal plans the removal of the network that a bundle has set up on another
// machine, of which this one is a copy. It removes only what holds that machine's
// addresses, unless the platform has a network to put in the place of the rest.
// The daemons' own files for which keep holds are left as they are.
func (s *System) PlanWithdrawal(platformHasNetwork bool, cards []Card, keep func(name string) bool) *Plan {
	address := regexp.MustCompile(`(?m)^\s*(Address|address\d+)\s*=|addresses:[^a-z]*[0-9a-f:.]+/\d`)
	static := func(file string) bool { return address.Match(s.read(file)) }

	p := &Plan{system: s, cards: cards}
	// The other files of a bundle stay, and count as the image's from now on.
	for _, c := range s.claimsFrom(plain) {
		if static(c.file) && !keep(c.file) && !slices.ContainsFunc(p.Files, func(f File) bool { return f.Path == c.file }) {
			p.Files = append(p.Files, File{Path: c.file, Remove: true})
		}
	}
	if s.read(plainRecord) != nil && (platformHasNetwork || p.Files != nil) && !slices.ContainsFunc(s.bundleFiles(), keep) {
		p.Files = append(p.Files, File{Path: plainRecord, Remove: true})
	}
	if platformHasNetwork || slices.ContainsFunc(s.written(signed), static) {
		return p.finish(signed)
	}
	return p.finish()
}
