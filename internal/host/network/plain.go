package network

import (
	"cmp"
	"path"
	"slices"
	"strings"
)

// ReaderOf returns the name of the program that reads a file of the root as its
// network configuration, or "" if none does.
func ReaderOf(file string) string {
	if !strings.HasPrefix(file, "etc/") {
		return "" // this is asked of every file of a bundle
	}
	switch dir := path.Dir(file); {
	case dir == netplanDir && path.Ext(file) == ".yaml":
		return "netplan"
	case dir == keyfileDir:
		return string(NetworkManager)
	case strings.HasPrefix(file, networkdDir+"/") && slices.Contains([]string{".network", ".netdev", ".link", ".conf"}, path.Ext(file)):
		return string(Networkd)
	}
	return ""
}

// PlanPlain follows up on files for which [ReaderOf] has a reader, once a signed
// bundle has written them. Activating the plan puts them into effect. Its own
// files take their cards away from the unsigned configuration, now and at later
// boots, and need not be written where the policy allows none.
func (s *System) PlanPlain(files []string, cards []Card) *Plan {
	p := &Plan{system: s, cards: cards}
	theirs := filter(s.claims, func(c claim) bool { return slices.Contains(files, c.file) })
	for _, c := range s.claimsFrom(platform, fallback) {
		// A pattern of the fallback's comes last, and still serves the other cards.
		if (c.origin == platform || !c.match.MAC.IsZero()) && !slices.Contains(files, c.file) &&
			slices.ContainsFunc(theirs, func(their claim) bool { return overlap(c.match, their.match, cards) == On }) {
			p.Files = append(p.Files, File{Path: c.file, Remove: true})
		}
	}
	rivalOf := s.rivalAmong(files)
	for _, file := range s.written(platform) {
		if !slices.Contains(files, file) && rivalOf(file, s.read(file)) != "" {
			p.addOnce(File{Path: file, Remove: true})
		}
	}
	p.Files = append(p.Files, File{Path: plainRecord, Content: []byte(strings.Join(files, "\n") + "\n"), Mode: 0o644})
	for _, file := range files {
		p.tell(file)
		values := parseINI(s.read(file))
		if name := cmp.Or(values["connection.uuid"], values["connection.id"]); name != "" && values["connection.autoconnect"] != "false" {
			p.profiles = append(p.profiles, profile{by: cmp.Or(when(values["connection.uuid"] != "", "uuid"), "id"), name: name, wait: 30})
		}
	}
	if p.netplan && s.Netplan && s.Daemon != "" {
		p.daemons = []Daemon{s.Daemon}
	}
	return p.finish()
}
