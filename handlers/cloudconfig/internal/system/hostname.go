// Package system holds the modules for the machine's own settings, one in each file.
package system

import (
	"cmp"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/shape"
	"github.com/textaragent/textar-agent/internal/provision"
	"github.com/textaragent/textar-agent/internal/text/textedit"
	"github.com/textaragent/textar-agent/internal/text/yamldoc"
)

func readHostName(v document.Value) string {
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

// Hostname returns the module for the host name and /etc/hosts.
func Hostname() module.Module {
	return module.New(shape.Keys{
		"hostname": shape.Text, "fqdn": shape.Text, "preserve_hostname": shape.Bool, "prefer_fqdn_over_hostname": shape.Bool, "create_hostname_file": shape.Bool,
		"manage_etc_hosts": shape.Either(shape.Bool, shape.OneOf("localhost", "template")),
	}, dispatch.Network, readHostname)
}

// hostname is what the keys that name the machine come to.
type hostname struct {
	at          document.Value // absent if the document gives no name
	short, fqdn string
	// preferFQDN is absent where the distribution decides.
	preferFQDN           document.Value
	preserve, createFile bool
	// etcHosts is absent if /etc/hosts is to be left alone.
	etcHosts document.Value
}

const tooLongForKernel = "is over the kernel's %d characters; shorten it, or set prefer_fqdn_over_hostname to false"

func readHostname(doc document.Fields) module.Config {
	h := hostname{
		at: doc.Get("hostname"), short: readHostName(doc.Get("hostname")), fqdn: readHostName(doc.Get("fqdn")),
		preserve: doc.Get("preserve_hostname").Bool(false), createFile: doc.Get("create_hostname_file").Bool(true),
	}
	if h.short == "" && !h.at.Given() {
		h.at = doc.Get("fqdn")
	}
	if h.short == "" || h.fqdn == "" {
		h.fqdn = cmp.Or(h.fqdn, h.short)
		h.short, _, _ = strings.Cut(h.fqdn, ".")
	}
	prefer := doc.Get("prefer_fqdn_over_hostname")
	if prefer.Bool(false) || prefer.IsFalse() {
		h.preferFQDN = prefer
	}
	if len(h.name(false)) > provision.MaxHostname && !h.preserve {
		h.at.Fail(tooLongForKernel, provision.MaxHostname)
		return nil
	}
	hosts := doc.Get("manage_etc_hosts")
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

func (h hostname) Plan(p *module.Plan) {
	if name := h.name(p.Root.Distro.PrefersFQDN()); name != "" && !h.preserve {
		h.setName(p, name)
	}
	p.Claims.Hostname, p.Claims.KeepHostname = h.short != "" || h.preserve, h.preserve
	if h.etcHosts.Given() {
		h.editEtcHosts(p)
	}
}

func (h hostname) setName(p *module.Plan, name string) {
	if len(name) > provision.MaxHostname {
		p.Refuse(h.at, tooLongForKernel, provision.MaxHostname)
	}
	effects := provision.SetHostname(p.Root, name, h.createFile)
	p.File(h.at, effects.Files...)
	if p.Live(h.at, "setting the running host name") {
		p.Act(h.at, effects.Actions[0])
	}
}

func (h hostname) editEtcHosts(p *module.Plan) {
	const address = "127.0.1.1"
	unnamed := h.short == ""
	if unnamed {
		if !h.preserve && !p.Root.IsAdded("etc/hostname") && p.Root.Planned("etc/hostname") == nil {
			h.fqdn = p.Root.PlatformHostname()
		}
		h.fqdn = cmp.Or(h.fqdn, textedit.FirstField(p.Root.Read("etc/hostname")))
		h.short, _, _ = strings.Cut(h.fqdn, ".")
		if !yamldoc.IsWord(h.fqdn, "-._") {
			p.Refuse(h.etcHosts, "the root has no name in /etc/hostname; set hostname or fqdn")
		}
	}
	p.Edit(h.etcHosts, "etc/hosts", 0o644, func(old string) string {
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
