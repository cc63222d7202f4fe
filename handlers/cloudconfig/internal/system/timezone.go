package system

import (
	"errors"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/shape"
	"github.com/textaragent/textar-agent/internal/provision"
)

// Timezone returns the module for the time zone.
func Timezone() module.Module {
	return module.New(shape.Keys{"timezone": shape.Text}, dispatch.Late, readTimezone)
}

func readTimezone(doc document.Fields) module.Config {
	v := doc.Get("timezone")
	name := v.Word("a time zone", "/_+-")
	if name == "" {
		return nil
	}
	if slices.Contains(strings.Split(name, "/"), "") {
		v.Fail("is not a time zone; give a name such as Europe/Paris")
		return nil
	}
	return module.PlanFunc(func(p *module.Plan) { planTimezone(p, v, name) })
}

func planTimezone(p *module.Plan, v document.Value, zone string) {
	file := "usr/share/zoneinfo/" + zone
	if !strings.HasPrefix(p.Root.Read(file), "TZif") {
		if p.Root.Exists("usr/share/zoneinfo/UTC") && !p.Software.Lists("tzdata-legacy") {
			p.Refuse(v, "is not in the root's /usr/share/zoneinfo; give a name such as Europe/Paris, or for an old one such as US/Eastern add tzdata-legacy to packages")
			return
		}
		switch {
		case zone == "UTC", zone == "Etc/UTC", p.Root.Imagined:
		case slices.ContainsFunc([]string{"tzdata", "timezone", "tzdata-legacy"}, p.Software.Lists):
			// A link to a missing zone would mean UTC, with no error anywhere.
			p.Act(v, dispatch.Action{
				ID: "timezone", Input: provision.Input(zone), Summary: "check that the packages have brought the zone " + zone,
				Run: provision.WithTools(func(t provision.Tools) error {
					if !provision.Present(t.Root(), file) {
						return errors.New("it is not in /usr/share/zoneinfo; give a name such as Europe/Paris")
					}
					return nil
				}),
			})
		default:
			p.Lacks(v, "the root has no /usr/share/zoneinfo to check the zone and to read it from; add tzdata to packages or to the image")
		}
	}
	p.File(v, dispatch.File{Path: "etc/localtime", Kind: dispatch.Symlink, Target: "/" + file, Override: true})
	if f := p.Root.Distro.Family; f == provision.Debian || f == provision.OtherFamily || p.Root.Exists("etc/timezone") {
		p.Put(v, "etc/timezone", 0o644, zone+"\n")
	}
}
