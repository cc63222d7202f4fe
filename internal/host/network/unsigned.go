package network

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

const (
	waitOnline    = "systemd-networkd-wait-online.service"
	waitOnlineDir = "etc/systemd/system/" + waitOnline + ".d"
)

// PlanPlatform plans what the platform says, and is meant to be called at every
// boot. Cards is nil if they are not known.
//
// A signed configuration wins, as long as it fits one of the cards. If c is nil
// or cannot be used, what the platform said earlier stays, on the same terms.
// Whatever is left without a network is treated as by [System.PlanDHCP].
func (s *System) PlanPlatform(c *Config, cards []Card) (*Plan, error) {
	fresh := func() *Plan { return &Plan{system: s, cards: cards} }
	p := fresh()
	switch {
	case firstReaching(s.claimsFrom(signed), cards) != nil || s.read(disabledFile) != nil || len(s.networkRootFiles()) > 0:
		return s.PlanDHCP(cards)
	case c != nil && c.Disabled:
		p.Source = "the image's own, since the platform's network data says disabled"
		return p.finish(platform, fallback), nil
	case c != nil:
		p.Warnings = slices.Clone(c.Warnings)
		if !c.addressed() {
			p.warn("%s gives no device an address, and is not used", platform.describe())
			break
		}
		claims, err := p.add(c, platform)
		if err == nil && c.strands(cards) {
			err = errors.New("it gives none of this machine's cards an address")
		}
		if err == nil {
			p.Source = platform.describe()
			p.yieldToBundle()
			return p.rescue(append(claims, s.claimsFrom(signed, plain, image)...), platform)
		}
		p = fresh()
		p.warn("%s is not used: %s", platform.describe(), strings.ReplaceAll(err.Error(), "\n", "; "))
	}
	if firstReaching(s.claimsFrom(platform), cards) != nil {
		p.Source = platform.describe() + " of an earlier boot"
		return p.rescue(s.claimsFrom(signed, platform, plain, image))
	}
	return p.rescue(s.claimsFrom(signed, plain, image), platform)
}

// strands reports whether a valid Config takes cards, and so keeps DHCP from
// them, while no address is on any card or on a device that stands on one.
func (c *Config) strands(cards []Card) bool {
	links, _ := c.links(cards)
	present := filter(links, func(l link) bool { return len(l.cards) > 0 || len(cards) == 0 })
	return len(present) > 0 && !slices.ContainsFunc(links, func(l link) bool {
		if !l.addressed() || l.ID == "lo" {
			return false
		}
		beneath := c.beneath(&l.Device)
		return slices.ContainsFunc(present, func(card link) bool { return card.ID == l.ID || beneath[card.ID] })
	})
}

// networkRootFiles returns what initramfs-tools leaves after "ip=" on the kernel line.
func (s *System) networkRootFiles() []string {
	return filter(s.list(".conf", "run"), func(file string) bool {
		return strings.HasPrefix(file, "run/net-") || strings.HasPrefix(file, "run/net6-")
	})
}

// PlanDHCP plans the DHCP fallback, unless something else configures a card. It
// is meant to be called at every boot, so that a replaced card gets a network.
// It removes what the platform said earlier.
func (s *System) PlanDHCP(cards []Card) (*Plan, error) {
	p := &Plan{system: s, cards: cards}
	if s.read(disabledFile) != nil {
		p.Source = "the image's own, since the signed network-config says disabled"
		return p.finish(platform, fallback), nil
	}
	if len(s.networkRootFiles()) > 0 && firstReaching(s.claimsFrom(signed), cards) == nil {
		p.Source = "what the initramfs set up"
		return p, nil
	}
	return p.rescue(s.claimsFrom(signed, plain, image), platform)
}

// rescue finishes a plan, after which the given claims will hold. It adds DHCP
// if they reach no card. It also does so for the unclaimed cards if a card that
// the agent configured by its MAC is gone, as one of them has likely replaced it.
func (p *Plan) rescue(claims []claim, replaced ...origin) (*Plan, error) {
	lost := slices.ContainsFunc(claims, func(c claim) bool {
		return c.origin != image && !c.match.MAC.IsZero() && !c.reaches(p.cards)
	})
	dhcp := &Config{}
	if reaching := firstReaching(claims, p.cards); reaching == nil {
		dhcp, p.Source = fallbackFor(p.cards), fallback.describe()
	} else {
		if reaching.origin == signed {
			p.Source = signed.describe()
		} else if p.Source == "" || reaching.origin != platform && len(p.cards) > 0 {
			p.Source = reaching.place()
		}
		for _, card := range p.cards {
			if lost && firstReaching(claims, []Card{card}) == nil {
				d := dhcpOn(card.Name, Match{MAC: card.MAC}, 1024)
				d.Optional = true
				dhcp.Devices = append(dhcp.Devices, d)
				claims = append(claims, claim{match: d.Match}) // another card may have the same MAC
			}
		}
	}
	if len(dhcp.Devices) > 0 {
		if lost {
			p.warn("a card that was configured by its MAC address is gone, so the cards without a configuration use DHCP")
		}
		if _, err := p.add(dhcp, fallback); err != nil {
			return nil, err
		}
		if p.Source == fallback.describe() {
			p.waitForAny()
		}
	}
	return p.finish(append(replaced, fallback)...), nil
}

// fallbackFor returns the configuration for a machine that has no other: DHCP
// and router advertisements on every wired card. It goes by the kernel's names
// for such cards, so it outlives a replaced card and suits an image. The first
// card gets the better routes, since a cloud expects traffic to leave by that one.
func fallbackFor(cards []Card) *Config {
	wired := dhcpOn("wired", Match{Name: "e*"}, 200)
	if len(cards) == 0 || cards[0].Name == wired.ID {
		return &Config{Devices: []Device{wired}}
	}
	return &Config{Devices: []Device{dhcpOn(cards[0].Name, Match{MAC: cards[0].MAC}, 100), wired}}
}

func dhcpOn(id string, match Match, metric uint32) Device {
	dhcp := DHCP{Enabled: true, Metric: &metric}
	return Device{ID: id, Match: match, DHCP4: dhcp, DHCP6: dhcp}
}

// waitForAny keeps a card that has no DHCP server from holding up the boot.
func (p *Plan) waitForAny() {
	for _, program := range []string{"usr/lib/systemd/systemd-networkd-wait-online", "lib/systemd/systemd-networkd-wait-online"} {
		if p.system.Daemon == Networkd && exists(p.system.root, program) {
			text := fmt.Sprintf("%s\n[Service]\nExecStart=\nExecStart=/%s --any --timeout=30\n", fallback.header(), program)
			p.Files = append(p.Files, File{Path: waitOnlineDir + "/50-textar-dhcp-any.conf", Content: []byte(text), Mode: 0o644})
			return
		}
	}
}
