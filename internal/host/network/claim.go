package network

import (
	"cmp"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/internal/text/safetext"
)

// A claim is a file's hold on some cards. Only the files of a daemon that
// starts at boot make claims.
type claim struct {
	file   string
	line   int
	daemon Daemon
	origin origin
	// match may list several names.
	match Match
	// netplanID is the device's label, if the file is netplan's.
	netplanID string
	// automatic marks NetworkManager's own DHCP on the cards that nothing else claims.
	automatic bool
}

func (c *claim) place() string {
	if c.automatic {
		return "NetworkManager's automatic DHCP"
	}
	return safetext.Escape("/"+c.file) + when(c.line > 0, fmt.Sprint(":", c.line))
}

// reaches reports whether the claim holds one of the cards. If they are not
// known, it does if it could hold a wired card.
func (c *claim) reaches(cards []Card) bool {
	if len(cards) == 0 {
		return c.match.Name == "" || slices.ContainsFunc(strings.Fields(c.match.Name), func(name string) bool { return strings.ContainsAny(name[:1], "e*") })
	}
	return slices.ContainsFunc(cards, c.match.Selects)
}

func firstReaching(claims []claim, cards []Card) *claim {
	for i := range claims {
		if claims[i].reaches(cards) {
			return &claims[i]
		}
	}
	return nil
}

// overlap says whether two matches hold for the same card: On if they do, Off
// if they cannot, and Unset if only the unknown cards could tell.
func overlap(a, b Match, cards []Card) Toggle {
	if len(cards) > 0 {
		return toggle(slices.ContainsFunc(cards, func(c Card) bool { return a.Selects(c) && b.Selects(c) }))
	}
	covers := func(patterns, names string) bool {
		return slices.ContainsFunc(strings.Fields(names), func(name string) bool { return glob(patterns, name) })
	}
	switch {
	case !a.MAC.IsZero() && !b.MAC.IsZero():
		return toggle(a.MAC == b.MAC)
	case a.Name != "" && b.Name != "":
		return toggle(covers(a.Name, b.Name) || covers(b.Name, a.Name))
	}
	return Unset
}

// claim returns the hold that a link's files will have.
func (l *link) claim(from origin) claim {
	m := l.selector()
	m.Name = strings.Join(l.names(), " ")
	return claim{origin: from, match: m}
}

func (s *System) networkdClaims() (claims []claim) {
	if !s.enabled(Networkd.unit()) {
		return nil
	}
	for _, file := range s.list(".network", networkdDir, "run/systemd/network", "usr/lib/systemd/network") {
		// Netplan's are read at their source, and systemd's own are for containers.
		if !strings.HasPrefix(path.Base(file), "10-netplan-") && !strings.HasPrefix(file, "usr/lib/systemd/network/80-") {
			claims = append(claims, networkdClaims(file, s.read(file))...)
		}
	}
	return claims
}

func networkdClaims(file string, data []byte) (claims []claim) {
	values := parseINI(data)
	m := Match{Name: values["Match.Name"], Driver: values["Match.Driver"]}
	if strings.HasPrefix(m.Name, "!") {
		m.Name = "*"
	}
	macs := strings.Fields(values["Match.PermanentMACAddress"] + " " + values["Match.MACAddress"])
	kind := values["Match.Type"] + values["Match.Kind"]
	wired := strings.Contains(kind, "ether") || strings.HasPrefix(kind, "!")
	if kind != "" && !wired || m == (Match{}) && len(macs) == 0 && !wired && values["Match.Path"] == "" {
		return nil
	}
	c := claim{file: file, daemon: Networkd, origin: originOf(file), match: m}
	for _, mac := range macs {
		if c.match.MAC, _ = ParseMAC(mac); !c.match.MAC.IsZero() {
			claims = append(claims, c)
		}
	}
	if len(macs) == 0 {
		claims = append(claims, c)
	}
	return claims
}

func (s *System) netplanClaims() (claims []claim) {
	if !s.Netplan {
		return nil
	}
	for _, file := range s.list(".yaml", "run/netplan", netplanDir, "lib/netplan") {
		r := &reader{}
		r.document(r.open(s.read(file))) // mistakes are netplan's to report
		for _, d := range r.config.Devices {
			if d.Kind == Ethernet && validID(d.ID) {
				c := (&link{Device: d}).claim(originOf(file))
				c.file, c.line, c.daemon, c.netplanID = file, d.Line, cmp.Or(r.renderer, Networkd), d.ID
				claims = append(claims, c)
			}
		}
	}
	return claims
}

func (s *System) keyfileClaims() (claims []claim) {
	if s.Daemon != NetworkManager || !s.enabled(NetworkManager.unit()) {
		return nil
	}
	for _, file := range s.list("", keyfileDir, "usr/lib/NetworkManager/system-connections") {
		claims = append(claims, keyfileClaims(file, s.read(file))...)
	}
	for _, file := range s.list("", "etc/sysconfig/network-scripts") {
		if !strings.HasPrefix(path.Base(file), "ifcfg-") {
			continue
		}
		if values := parseINI(s.read(file)); values[".ONBOOT"] != "no" && values[".DEVICE"] != "lo" {
			mac, _ := ParseMAC(values[".HWADDR"])
			claims = append(claims, claim{file: file, daemon: NetworkManager, match: Match{Name: values[".DEVICE"], MAC: mac}})
		}
	}
	for _, file := range append(s.list(".conf", "etc/NetworkManager/conf.d", "usr/lib/NetworkManager/conf.d"), "etc/NetworkManager/NetworkManager.conf") {
		if parseINI(s.read(file))["main.no-auto-default"] == "*" {
			return claims
		}
	}
	return append(claims, claim{daemon: NetworkManager, automatic: true})
}

func keyfileClaims(file string, data []byte) []claim {
	values := parseINI(data)
	if !strings.HasSuffix(values["connection.type"], "ethernet") || values["connection.autoconnect"] == "false" {
		return nil
	}
	list := func(s string) string { return strings.TrimSpace(strings.ReplaceAll(s, ";", " ")) }
	m := Match{Name: cmp.Or(values["connection.interface-name"], list(values["match.interface-name"])), Driver: list(values["match.driver"])}
	m.MAC, _ = ParseMAC(cmp.Or(values["ethernet.mac-address"], values["802-3-ethernet.mac-address"]))
	return []claim{{file: file, daemon: NetworkManager, origin: originOf(file), match: m}}
}

// ifupdownClaims reads /etc/network/interfaces and the files that it takes in.
func (s *System) ifupdownClaims() (claims []claim) {
	if !hasProgram(s.root, "ifup") || !s.enabled("networking.service") {
		return nil
	}
	files := []string{"etc/network/interfaces"}
	for i := 0; i < len(files); i++ {
		for n, line := range strings.Split(string(s.read(files[i])), "\n") {
			word, argument := "", ""
			_, _ = fmt.Sscan(line, &word, &argument)
			switch word {
			case "iface":
				if argument != "lo" && argument != "" {
					claims = append(claims, claim{file: files[i], line: n + 1, daemon: ifupdown, match: Match{Name: argument}})
				}
			case "source", "source-directory":
				if !path.IsAbs(argument) {
					argument = path.Join("/", path.Dir(files[i]), argument)
				}
				more, _ := fs.Glob(s.root, path.Join(argument, when(word != "source", "*"))[1:])
				files = distinct(append(files, more...))
			}
		}
	}
	return claims
}
