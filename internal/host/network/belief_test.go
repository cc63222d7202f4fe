package network

import (
	"regexp"
	"strings"
	"testing"
)

// leaseSettings returns the lines of a plan that say what is taken from a lease.
func leaseSettings(p *Plan) string {
	var lines []string
	for _, f := range p.Files {
		lines = append(lines, regexp.MustCompile(`(?m)^(UseNTP|UseHostname|from-dhcp|from-dns-lookup)=.*`).FindAllString(string(f.Content), -1)...)
	}
	return strings.Join(lines, " ")
}

func TestAnUnsignedNetworkTakesOnlyWhatIsBelieved(t *testing.T) {
	const (
		silent = "ethernets: {ens3: {dhcp4: true, accept-ra: false}}"
		asks   = "ethernets: {ens3: {dhcp4: true, accept-ra: false, dhcp4-overrides: {use-ntp: true, use-hostname: true}}}"
		off    = "UseNTP=false UseHostname=false"
	)
	for name, c := range map[string]struct {
		root       []string
		data       string
		belief     Belief
		want, warn string
	}{
		"asked for":           {networkdRoot, asks, Belief{Hostname: Off}, off, "sets use-ntp, which is off unless the policy has platform.ntp: dhcp"},
		"believed":            {networkdRoot, asks, Belief{On, On}, "UseNTP=true UseHostname=true", ""},
		"only the time":       {networkdRoot, asks, Belief{Off, On}, "UseNTP=true UseHostname=false", "sets use-hostname"},
		"left to the daemon":  {networkdRoot, silent, Belief{Hostname: On}, "", ""},
		"never":               {networkdRoot, silent, Belief{Off, Off}, off, ""},
		"a router's DHCPv6":   {networkdRoot, "ethernets: {ens3: {addresses: [192.0.2.7/24]}}", Belief{Off, Off}, off, ""},
		"the fallback":        {networkdRoot, "", Belief{Hostname: Off}, strings.TrimSpace(strings.Repeat("UseHostname=false ", 4)), ""},
		"NetworkManager":      {nmRoot, silent, Belief{Hostname: Off}, "from-dhcp=0 from-dns-lookup=0", ""},
		"NetworkManager, NTP": {nmRoot, silent, Belief{On, Off}, "", "NetworkManager has no setting"},
	} {
		t.Run(name, func(t *testing.T) {
			s := newRoot(c.root).inspect()
			s.Belief = c.belief
			var config *Config
			if c.data != "" {
				config = mustParse(t, c.data)
			}
			p, err := s.PlanPlatform(config, []Card{ens3})
			if err != nil {
				t.Fatal(err)
			}
			equal(t, "the settings", leaseSettings(p), c.want)
			warns(t, p, c.warn)
		})
	}
	equal(t, "a signed network", leaseSettings(newRoot(networkdRoot).signed(t, asks, ens3)), "UseNTP=true UseHostname=true")
}
