package network

import (
	"cmp"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
)

// This file settles who gets a card when other files claim it too.

// checkCards warns of devices that match no card, and of the image's files for
// the same cards. It is an error if ifupdown has one of them, since that would
// go on setting it up beside the daemon.
func (p *Plan) checkCards(links []link, from origin) error {
	if from == fallback {
		return nil // it comes last, so it takes only what is left
	}
	var errs []error
	wired := filter(links, func(l link) bool { return l.Kind == Ethernet && l.ID != "lo" })
	for _, l := range wired {
		for _, rival := range p.system.claimsFrom(image, plain) {
			switch sure := overlap(l.claim(from).match, rival.match, p.cards); {
			case sure == Off || rival.automatic || rival.origin == plain && from == platform:
			case rival.daemon == ifupdown && sure == On:
				errs = append(errs, &Error{Line: l.Line, Message: fmt.Sprintf("%s: ifupdown configures this card, in %s; remove it from that file", l.ID, rival.place())})
			default:
				p.meet(&l, from, rival, sure == On)
			}
		}
	}
	for _, l := range wired {
		if len(errs) == 0 && len(p.cards) > 0 && len(l.cards) == 0 {
			p.warn("%s matches no card of this machine, which has %s", l.ID, describeCards(p.cards))
		}
	}
	return errors.Join(errs...)
}

// meet reports what comes of a link and another file that may claim its card.
func (p *Plan) meet(l *link, from origin, rival claim, sure bool) {
	outcome, ours := "is overridden", from.stem(l)
	if p.netplan {
		ours = "10-netplan-" + l.ID
	}
	switch {
	case rival.daemon != p.system.Daemon && !p.netplan:
		outcome = fmt.Sprintf("has %s set it up as well; remove one of the two", rival.daemon)
	case p.netplan && rival.netplanID == l.ID:
		outcome = "is merged with this document by netplan"
	case p.netplan && rival.netplanID != "" && rival.daemon == Networkd:
		p.hide(rival.netplanID)
		outcome = "is switched off, for all its cards"
	case p.netplan && path.Ext(rival.file) != ".network":
		outcome = "competes with netplan's file for it; remove one of the two"
	case path.Ext(rival.file) == ".network" && path.Base(rival.file) < ours:
		outcome = "wins, since its name sorts first"
	}
	p.warn("%s%s also configures %s, and %s", when(!sure, "it may be that "), rival.place(), l.ID, outcome)
}

// hide takes the place of a file that netplan generates under /run. Netplan
// orders those by their labels, so that there is no other way to go first.
func (p *Plan) hide(id string) {
	file := networkdDir + "/10-netplan-" + id + ".network"
	p.addOnce(File{Path: file, Content: []byte(signed.header() + "\n[Match]\nName=!*\n"), Mode: 0o644})
}

// heldByBundle returns the claim of a signed bundle's plain file on a link's card, or nil.
func (p *Plan) heldByBundle(l *link) *claim {
	for _, c := range p.system.claimsFrom(plain) {
		if l.Kind == Ethernet && overlap(l.claim(platform).match, c.match, p.cards) == On {
			return &c
		}
	}
	return nil
}

// A subject is an interface that a file makes, or else gives its settings.
// Bonds, bridges and VLANs are no cards, so only their names show that two files meet.
type subject struct {
	name  string
	makes bool
}

func subjectsOf(file string, data []byte) (subjects []subject) {
	values := parseINI(data)
	names := strings.Fields(values["connection.interface-name"])
	if path.Dir(file) == netplanDir {
		r := &reader{}
		r.document(r.open(data)) // mistakes are netplan's to report
		for _, d := range filter(r.config.Devices, func(d Device) bool { return d.Kind != Ethernet }) {
			names = append(names, d.ID)
		}
	}
	for _, name := range append(strings.Fields(values["NetDev.Name"]), names...) {
		subjects = append(subjects, subject{name, true})
	}
	for _, name := range append(strings.Fields(values["Match.Name"]), names...) {
		subjects = append(subjects, subject{name, false})
	}
	return filter(subjects, func(s subject) bool { return validName(s.name) })
}

// rivalAmong returns a function that names the one of some files which shares a
// subject with a given file, or returns "".
func (s *System) rivalAmong(files []string) func(file string, data []byte) string {
	owners := map[subject]string{}
	for _, file := range files {
		for _, subject := range subjectsOf(file, s.read(file)) {
			owners[subject] = file
		}
	}
	return func(file string, data []byte) (rival string) {
		for _, subject := range subjectsOf(file, data) {
			rival = cmp.Or(rival, owners[subject])
		}
		return rival
	}
}

// yieldToBundle drops the platform's files for the interfaces that a bundle's own files name.
func (p *Plan) yieldToBundle() {
	rivalOf := p.system.rivalAmong(p.system.bundleFiles())
	p.Files = slices.DeleteFunc(p.Files, func(f File) bool {
		rival := rivalOf(f.Path, f.Content)
		if rival != "" {
			p.warn("%s is not written, since %s is signed and takes its place", path.Base(f.Path), (&claim{file: rival}).place())
		}
		return rival != ""
	})
}

func describeCards(cards []Card) string {
	var names []string
	for _, card := range cards[:min(len(cards), 8)] {
		names = append(names, fmt.Sprintf("%s (%s)", card.Name, card.MAC))
	}
	return strings.Join(names, ", ") + when(len(cards) > 8, " and more")
}
