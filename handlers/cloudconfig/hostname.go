package cloudconfig

import (
	"cmp"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/provision"
	"github.com/textaragent/textar-agent/internal/text/textedit"
	"github.com/textaragent/textar-agent/internal/text/yamldoc"
)

func (v value) hostName() string {
	name := strings.TrimSuffix(v.Word("a host name", "-._"), ".")
	if name == "" && !v.Is(".") {
		return ""
	}
	if len(name) > 253 || slices.ContainsFunc(strings.Split(name, "."), func(label string) bool { return label == "" || len(label) > 63 }) {
		v.Fail("is not a host name; each part between dots needs 1 to 63 characters")
		return ""
	}
	return name
}

func hostnameModule() module {
	return module{keys{
		"hostname": aText, "fqdn": aText, "preserve_hostname": aBool, "prefer_fqdn_over_hostname": aBool, "create_hostname_file": aBool,
		"manage_etc_hosts": either(aBool, oneOf("localhost", "template")),
	}, dispatch.Network, readHostname}
}

// hostname is what the keys that name the machine come to.
type hostname struct {
	at          value // absent if the document gives no name
	short, fqdn string
	// preferFQDN is absent where the distribution decides.
	preferFQDN           value
	preserve, createFile bool
	// etcHosts is absent if /etc/hosts is to be left alone.
	etcHosts value
}

const tooLongForKernel = "is over the kernel's %d characters; shorten it, or set prefer_fqdn_over_hostname to false"

func readHostname(doc fields) config {
	h := hostname{
		at: doc.get("hostname"), short: doc.get("hostname").hostName(), fqdn: doc.get("fqdn").hostName(),
		preserve: doc.get("preserve_hostname").Bool(false), createFile: doc.get("create_hostname_file").Bool(true),
	}
	if h.short == "" && !h.at.Given() {
		h.at = doc.get("fqdn")
	}
	if h.short == "" || h.fqdn == "" {
		h.fqdn = cmp.Or(h.fqdn, h.short)
		h.short, _, _ = strings.Cut(h.fqdn, ".")
	}
	prefer := doc.get("prefer_fqdn_over_hostname")
	if prefer.Bool(false) || prefer.IsFalse() {
		h.preferFQDN = prefer
	}
	if len(h.name(false)) > provision.MaxHostname && !h.preserve {
		h.at.Fail(tooLongForKernel, provision.MaxHostname)
		return nil
	}
	hosts := doc.get("manage_etc_hosts")
	if manage, isBool := hosts.AsBool(); manage || !isBool && hosts.Choice("true", "false", "localhost", "template") != "" {
		h.etcHosts = hosts
	}
	if h.short == "" && (h.at.Given() || !h.etcHosts.Given() && !h.preserve) {
		return nil
	}
	return h
}

// name returns the name for the kernel and /etc/hostname.
func (h hostname) name(fqdnByDefault bool) string {
	if h.preferFQDN.Bool(fqdnByDefault) {
		return h.fqdn
	}
	return h.short
}

func (h hostname) plan(p *planner) {
	if name := h.name(p.root.Distro.PrefersFQDN()); name != "" && !h.preserve {
		h.setName(p, name)
	}
	p.claims.Hostname, p.claims.KeepHostname = h.short != "" || h.preserve, h.preserve
	if h.etcHosts.Given() {
		h.editEtcHosts(p)
	}
}

func (h hostname) setName(p *planner, name string) {
	if len(name) > provision.MaxHostname {
		p.refuse(h.at, tooLongForKernel, provision.MaxHostname)
	}
	effects := provision.SetHostname(p.root, name, h.createFile)
	p.file(h.at, effects.Files...)
	if p.live(h.at, "setting the running host name") {
		p.act(h.at, effects.Actions[0])
	}
}

func (h hostname) editEtcHosts(p *planner) {
	const address = "127.0.1.1"
	unnamed := h.short == ""
	if unnamed {
		if !h.preserve && !p.root.IsAdded("etc/hostname") && p.root.Planned("etc/hostname") == nil {
			h.fqdn = p.req.PlatformHostname()
		}
		h.fqdn = cmp.Or(h.fqdn, textedit.FirstField(p.root.Read("etc/hostname")))
		h.short, _, _ = strings.Cut(h.fqdn, ".")
		if !yamldoc.IsWord(h.fqdn, "-._") {
			p.refuse(h.etcHosts, "the root has no name in /etc/hostname; set hostname or fqdn")
		}
	}
	p.edit(h.etcHosts, "etc/hosts", 0o644, func(old string) string {
		if strings.TrimSpace(old) == "" {
			old = "127.0.0.1 localhost\n::1 localhost ip6-localhost ip6-loopback\n"
		}
		fqdn := h.fqdn
		for line := range strings.Lines(old) {
			// With no other source for the domain, the one that is there stays.
			if f := strings.Fields(line); unnamed && fqdn == h.short && len(f) > 1 && f[0] == address && strings.HasPrefix(f[1], h.short+".") {
				fqdn = f[1]
			}
		}
		return textedit.SetLines(old, textedit.FirstField, address+" "+strings.Join(slices.Compact([]string{fqdn, h.short}), " "))
	})
}
