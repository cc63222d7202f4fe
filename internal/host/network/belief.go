package network

// A Belief says which settings of a DHCP lease the machine takes, on a network that
// nobody signed. With On, the network's data decides, and with Off the setting is
// never taken. With Unset, the daemon's default holds unless the data asks for the setting.
type Belief struct{ Hostname, NTP Toggle }

// limit switches off what a link may not take from DHCP.
func (p *Plan) limit(l *link) {
	belief := p.system.Belief
	if belief.NTP == Off && p.system.Daemon == NetworkManager {
		p.warn("platform.ntp: NetworkManager has no setting that keeps DHCP's time servers from the time daemon; set that in the image")
	}
	for _, dhcp := range []*DHCP{&l.DHCP4, &l.DHCP6} {
		dhcp.UseHostname = p.allowed(dhcp.UseHostname, belief.Hostname, "use-hostname", "platform.hostname: true")
		dhcp.UseNTP = p.allowed(dhcp.UseNTP, belief.NTP, "use-ntp", "platform.ntp: dhcp")
	}
}

// allowed returns what is left of a setting that unsigned data has asked for.
func (p *Plan) allowed(asked, belief Toggle, key, remedy string) Toggle {
	switch {
	case belief == On:
		return asked
	case asked == On:
		p.warn("%s sets %s, which is off unless the policy has %s", platform.describe(), key, remedy)
		return Off
	case belief == Off:
		return Off
	}
	return asked
}
