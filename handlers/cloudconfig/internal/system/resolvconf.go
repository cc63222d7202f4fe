package system

import (
	"io/fs"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/shape"
	"github.com/textaragent/textar-agent/internal/provision"
	"github.com/textaragent/textar-agent/internal/text/yamldoc"
)

// ResolvConf returns the module for name servers.
func ResolvConf() module.Module {
	list := shape.OneOrMore(shape.Text)
	return module.New(shape.Keys{
		"manage_resolv_conf": shape.Bool,
		"resolv_conf":        shape.Object(shape.Keys{"nameservers": list, "searchdomains": list, "domain": shape.Text, "sortlist": list, "options": shape.MapOf(shape.Text)}),
	}, dispatch.Late, readResolvConf)
}

type resolvConf struct {
	at                                 document.Value
	servers, search, sortlist, options []string
}

func readResolvConf(doc document.Fields) module.Config {
	c, manage := resolvConf{at: doc.Get("resolv_conf")}, doc.Get("manage_resolv_conf")
	f := c.at.Fields()
	for _, item := range f.Get("nameservers").OneOrMore() {
		address, err := netip.ParseAddr(item.Word("an IP address", ".:%_-"))
		if err != nil && yamldoc.IsWord(item.Raw(), ".:%_-") {
			item.Fail("is not an IP address; give one such as 192.0.2.53")
		}
		c.servers = append(c.servers, address.String())
	}
	c.search = f.Get("searchdomains").Words("a domain", "-._")
	// The resolver takes domain for a search list of one, and obeys only one of the two.
	if domain := f.Get("domain").Word("a domain", "-._"); domain != "" && !slices.Contains(c.search, domain) {
		c.search = slices.Insert(c.search, 0, domain)
	}
	c.sortlist = f.Get("sortlist").Words("an address with its mask", "./")
	for _, p := range f.Get("options").Entries() {
		option := p.Key.Word("an option", "-_")
		if on, isBool := p.Val.AsBool(); !isBool || module.IsDigits(p.Val.Raw()) {
			c.options = append(c.options, option+":"+strconv.FormatInt(p.Val.Int(0, 1<<16), 10))
		} else if on {
			c.options = append(c.options, option)
		}
	}
	switch on := manage.Bool(false); {
	case on && len(f) > 0:
		return c
	case on:
		manage.Warn("does nothing without resolv_conf")
	case len(f) > 0:
		c.at.Warn("does nothing without manage_resolv_conf: true")
	}
	return nil
}

const resolvConfFile = "etc/resolv.conf"

// Plan gives the settings to whatever owns the root's resolv.conf, which would
// otherwise write over them.
func (c resolvConf) Plan(p *module.Plan) {
	target, _ := fs.ReadLink(p.Root.Now, resolvConfFile)
	if strings.Contains(target, "systemd/") {
		c.planResolved(p)
		return
	}
	if len(c.servers) > 3 {
		p.Warn(c.at, "the resolver uses only the first 3 name servers")
	} else if len(c.servers) == 0 {
		p.Warn(c.at, "lists no nameservers, so only one on this machine itself will be asked")
	}
	text := "# Written by textar-agent.\n"
	for _, server := range c.servers {
		text += "nameserver " + server + "\n"
	}
	for _, line := range [][]string{append([]string{"search"}, c.search...), append([]string{"sortlist"}, c.sortlist...), append([]string{"options"}, c.options...)} {
		if len(line) > 1 {
			text += strings.Join(line, " ") + "\n"
		}
	}
	p.Put(c.at, resolvConfFile, 0o644, text)

	if p.Root.Has("NetworkManager") && !p.Root.Imagined {
		p.Put(c.at, "etc/NetworkManager/conf.d/90-textar-dns.conf", 0o644, "[main]\nrc-manager=unmanaged\n")
		c.tell(p, "NetworkManager", text, "try-reload-or-restart")
	} else if p.Root.Has("dhcpcd") || p.Root.Has("dhclient") {
		p.Warn(c.at, "the root's DHCP client may write over /etc/resolv.conf; set the name servers in the network configuration too")
	}
}

func (c resolvConf) planResolved(p *module.Plan) {
	if len(c.sortlist)+len(c.options) > 0 {
		p.Warn(c.at, "sortlist and options are not applied, since the root's systemd-resolved has no such settings")
	}
	domains := c.search
	if len(c.servers) > 0 {
		domains = append(slices.Clone(domains), "~.") // this prefers them to the servers that DHCP names
	}
	text := "[Resolve]\nDNS=\nDNS=" + strings.Join(c.servers, " ") + "\nDomains=\nDomains=" + strings.Join(domains, " ") + "\n"
	p.Put(c.at, "etc/systemd/resolved.conf.d/50-textar-agent.conf", 0o644, text)
	c.tell(p, "systemd-resolved", text, "try-restart")
}

// tell has a running daemon take up its new settings.
func (c resolvConf) tell(p *module.Plan, daemon, settings, verb string) {
	if p.Root.BootedWithSystemd() {
		p.Act(c.at, dispatch.Action{
			ID: "resolv_conf", Input: provision.Input(daemon, settings), Summary: "have " + daemon + " read its settings, if it is running",
			Run: provision.WithTools(func(t provision.Tools) error { return t.Run("systemctl", verb, daemon+".service") }),
		})
	}
}
