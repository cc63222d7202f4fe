package cloudconfig

import (
	"errors"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/provision"
)

func timezoneModule() module { return module{keys{"timezone": aText}, dispatch.Late, readTimezone} }

type timezone struct {
	at   value
	name string
}

func readTimezone(doc fields) config {
	v := doc.get("timezone")
	name := v.Word("a time zone", "/_+-")
	if name == "" {
		return nil
	}
	if slices.Contains(strings.Split(name, "/"), "") {
		v.Fail("is not a time zone; give a name such as Europe/Paris")
		return nil
	}
	return timezone{v, name}
}

func (z timezone) plan(p *planner) {
	v, zone := z.at, z.name
	file := "usr/share/zoneinfo/" + zone
	if !strings.HasPrefix(p.root.Read(file), "TZif") {
		if p.root.Exists("usr/share/zoneinfo/UTC") && !p.software.lists("tzdata-legacy") {
			p.refuse(v, "is not in the root's /usr/share/zoneinfo; give a name such as Europe/Paris, or for an old one such as US/Eastern add tzdata-legacy to packages")
			return
		}
		switch {
		case zone == "UTC", zone == "Etc/UTC", p.root.Imagined:
		case slices.ContainsFunc([]string{"tzdata", "timezone", "tzdata-legacy"}, p.software.lists):
			// A link to a missing zone would mean UTC, with no error anywhere.
			p.act(v, dispatch.Action{
				ID: "timezone", Input: provision.Input(zone), Summary: "check that the packages have brought the zone " + zone,
				Run: provision.WithTools(func(t provision.Tools) error {
					if !provision.Present(t.Root(), file) {
						return errors.New("it is not in /usr/share/zoneinfo; give a name such as Europe/Paris")
					}
					return nil
				}),
			})
		default:
			p.lacks(v, "the root has no /usr/share/zoneinfo to check the zone and to read it from; add tzdata to packages or to the image")
		}
	}
	p.file(v, dispatch.File{Path: "etc/localtime", Kind: dispatch.Symlink, Target: "/" + file, Override: true})
	if f := p.root.Distro.Family; f == provision.Debian || f == provision.OtherFamily || p.root.Exists("etc/timezone") {
		p.put(v, "etc/timezone", 0o644, zone+"\n")
	}
}
