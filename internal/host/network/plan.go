package network

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"regexp"
	"slices"
	"strings"
)

// A Plan is the files that bring a root's network into line.
type Plan struct {
	// Source says in a few words which configuration won.
	Source string
	// Summary has a line for each device, with its addresses.
	Summary  []string
	Warnings []string
	// Files holds every file of the configuration, changed or not, and the
	// removal of those of an earlier one.
	Files []File
	// Changed says that the root's files differ from Files.
	Changed bool
	// BeforeDaemon is for the caller to set, if systemd holds the network daemon back
	// until the plan is carried out. One that is enabled then needs no starting.
	BeforeDaemon bool

	system *System
	cards  []Card
	// What follows is for [Plan.Activate].
	daemons   []Daemon // are started, or told if they run
	ifRunning []Daemon // are only told
	enabled   bool     // the root's daemon is set to start without this plan
	netplan   bool
	udev      bool            // a .link file changed
	renamed   []Card          // cards that udev must look at again
	obsolete  []virtualDevice // those that are gone or have changed
	profiles  []profile       // NetworkManager's, in the order to bring them up
}

// A File is a file or link to write or remove.
type File struct {
	Path    string // relative to the root
	Content []byte
	Mode    fs.FileMode
	Target  string // makes it a symbolic link
	Remove  bool
}

var errNoDaemon = errors.New("this root has neither systemd-networkd nor NetworkManager; install one of them in the image")

func (p *Plan) warn(format string, args ...any) {
	p.Warnings = distinct(append(p.Warnings, fmt.Sprintf(format, args...)))
}

// addOnce adds a file or its removal, unless the plan has that path already.
func (p *Plan) addOnce(file File) {
	if !slices.ContainsFunc(p.Files, func(f File) bool { return f.Path == file.Path }) {
		p.Files = append(p.Files, file)
	}
}

// PlanSigned plans a signed document, which replaces whatever the agent wrote
// before. Cards is nil if they are not known. An error means that the document
// does not suit the root.
func (s *System) PlanSigned(doc *Document, cards []Card) (*Plan, error) {
	p := &Plan{Source: signed.describe(), Warnings: doc.Remarks(), system: s, cards: cards}
	var err error
	switch {
	case doc.Config.Disabled:
		p.Summary = []string{"nothing, and keep unsigned data from doing so"}
		p.Files = []File{{Path: disabledFile, Content: []byte(signed.header()), Mode: 0o644}}
	case len(doc.NetplanOnly) > 0:
		err = p.addNetplan(doc)
	case len(doc.Config.Devices) == 0:
		return p.finish(signed), nil
	default:
		if doc.renderer != "" && s.Daemon != "" && doc.renderer != s.Daemon {
			p.warn("the document asks for %s, but this root runs %s, so it is written for that", doc.renderer, s.Daemon)
		}
		_, err = p.add(doc.Config, signed)
	}
	if err != nil {
		return nil, err
	}
	// A document that fits none of the cards must not take away a network that works.
	if c := doc.Config; !c.Disabled && len(cards) > 0 && !slices.ContainsFunc(cards, c.selects) {
		return p.finish(signed), nil
	}
	return p.finish(signed, platform, fallback), nil
}

func (c *Config) selects(card Card) bool {
	return slices.ContainsFunc(c.Devices, func(d Device) bool { return d.selects(card) })
}

// add writes a Config for the root's daemon, and returns its claims.
func (p *Plan) add(c *Config, from origin) ([]claim, error) {
	s := p.system
	if err := c.Validate(); err != nil {
		return nil, err
	}
	if s.Daemon == "" {
		return nil, errNoDaemon
	}
	links, warnings := c.links(p.cards)
	if err := p.checkCards(links, from); err != nil {
		return nil, err
	}
	p.Warnings = append(p.Warnings, warnings...)
	var claims []claim
	for i := range links {
		l := &links[i]
		if from != signed {
			p.limit(l)
		}
		if l.Kind == Ethernet {
			claims = append(claims, l.claim(from))
		}
		if held := p.heldByBundle(l); held != nil && from == platform {
			p.Summary = append(p.Summary, l.ID+": left to "+held.place()+", which is signed")
		} else {
			p.addLink(l, from, links)
		}
	}
	p.addResolver(links, from)
	p.start(s.Daemon)
	if from != fallback && s.Daemon == Networkd && !s.enabled(Networkd.unit()) &&
		slices.ContainsFunc(links, func(l link) bool { return l.addressed() && !l.Optional }) {
		p.Files = append(p.Files, s.enable(waitOnline, "network-online.target")...)
	}
	return claims, nil
}

func (p *Plan) addLink(l *link, from origin, all []link) {
	p.Summary = append(p.Summary, l.describe())
	if p.system.Daemon == Networkd {
		p.Files = append(p.Files, networkdFiles(l, from)...)
	} else {
		file, warnings := keyfile(l, from, all)
		p.Files, p.Warnings = append(p.Files, file), append(p.Warnings, warnings...)
		p.addProfiles(l, from, all)
	}
	files := udevFiles(l, from)
	p.Files = append(p.Files, files...)
	for _, card := range l.cards {
		switch {
		case l.Rename == "" || card.Name == l.Rename:
		case len(files) == 0:
			p.warn("%s keeps its name, since udev cannot rename a virtual card; its settings apply all the same", card.Name)
		default:
			p.renamed = append(p.renamed, card)
			if card.Up {
				p.warn("%s is up, so it may not be named %s until the next boot; its settings apply all the same", card.Name, l.Rename)
			}
		}
	}
}

// start has a daemon run in this boot and in later ones. Ubuntu leaves
// networkd disabled, for netplan to start when it has something to say.
func (p *Plan) start(d Daemon) {
	if !slices.Contains(p.daemons, d) {
		p.daemons = append(p.daemons, d)
		p.enabled = p.system.enabled(d.unit()) && len(p.system.changedIn(unitDirs[0]+"/multi-user.target.wants")) == 0
		p.Files = append(p.Files, p.system.enable(d.unit(), "multi-user.target")...)
	}
}

// addResolver sees to name servers where networkd has no systemd-resolved to hand them to.
func (p *Plan) addResolver(links []link, from origin) {
	const resolvConf = "etc/resolv.conf"
	s := p.system
	if s.Daemon != Networkd || s.enabled("systemd-resolved.service") {
		return
	}
	var dns DNS
	for _, l := range links {
		dns = DNS{distinct(append(dns.Servers, l.DNS.Servers...)), distinct(append(dns.Search, l.DNS.Search...))}
	}
	_, err := fs.ReadLink(s.root, resolvConf)
	old := string(s.read(resolvConf))
	switch isLink := err == nil; {
	case from == platform && len(s.written(platform, fallback)) > 0 && strings.Contains(old, "nameserver") && !strings.HasPrefix(old, from.header()):
		// A bundle or an administrator has replaced the file since.
	case len(dns.Servers) > 0 && !isLink:
		text := from.header() + "nameserver " + join(dns.Servers, "\nnameserver ") + "\n" + when(len(dns.Search) > 0, "search "+strings.Join(dns.Search, " ")+"\n")
		p.Files = append(p.Files, File{Path: resolvConf, Content: []byte(text), Mode: 0o644})
	case len(dns.Servers) > 0:
		p.warn("the name servers will not be used: systemd-resolved is not enabled, and /etc/resolv.conf is a link to another program's file")
	case slices.ContainsFunc(links, func(l link) bool { return l.DHCP4.Enabled || l.DHCP6.Enabled }):
		p.warn("name servers from DHCP will not be used, since systemd-resolved is not enabled")
	}
}

// finish removes the earlier files of some origins, and works out what changes.
func (p *Plan) finish(replaced ...origin) *Plan {
	for _, file := range p.system.written(replaced...) {
		p.addOnce(File{Path: file, Remove: true})
	}
	for _, f := range p.Files {
		old := p.system.read(f.Path)
		if f.Target == "" && !f.Remove && bytes.Equal(old, f.Content) {
			continue
		}
		p.Changed = true
		p.tell(f.Path)
		values := parseINI(old)
		if name := values["NetDev.Name"]; validName(name) {
			p.obsolete = append(p.obsolete, virtualDevice{name, Networkd})
		}
		if name := values["connection.interface-name"]; validName(name) && slices.Contains([]string{"bond", "bridge", "vlan"}, values["connection.type"]) {
			p.obsolete = append(p.obsolete, virtualDevice{name, NetworkManager})
		}
	}
	return p
}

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
		if static(c.file) && !keep(c.file) {
			p.addOnce(File{Path: c.file, Remove: true})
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
