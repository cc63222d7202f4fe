package cloudconfig

import (
	"io/fs"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/provision"
)

func ec2MetadataModule() module {
	return module{keys{"disable_ec2_metadata": aBool}, dispatch.Late, func(doc fields) config {
		if v := doc.get("disable_ec2_metadata").ifTrue(); v.Given() {
			return blockMetadata{v}
		}
		return nil
	}}
}

type blockMetadata struct{ at value }

// plan adds the routes at every boot, since they do not outlast one.
func (b blockMetadata) plan(p *planner) {
	if !p.live(b.at, "blocking the metadata service") {
		return
	}
	p.act(b.at, dispatch.Action{
		ID: "disable_ec2_metadata", Input: provision.Input(), Summary: "block the routes to EC2's metadata service", Frequency: dispatch.PerBoot, Needs: []string{"ip"},
		Run: provision.WithTools(func(t provision.Tools) error {
			// A metric of 0, or 1 for IPv6, wins over a route that DHCP brings.
			steps := [][]string{{"ip", "route", "replace", "prohibit", "169.254.169.254"}}
			if interfaces, _ := fs.ReadFile(t.Root(), "proc/net/if_inet6"); len(interfaces) > 0 {
				steps = append(steps, []string{"ip", "-6", "route", "replace", "prohibit", "fd00:ec2::254", "metric", "1"})
			}
			return t.RunAll(steps...)
		}),
	})
}
