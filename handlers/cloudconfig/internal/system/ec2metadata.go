package system

import (
	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/shape"
	"github.com/textaragent/textar-agent/internal/provision"
)

// EC2Metadata returns the module for disable_ec2_metadata.
func EC2Metadata() module.Module {
	return module.New(shape.Keys{"disable_ec2_metadata": shape.Bool}, dispatch.Late, func(doc document.Fields) module.Config {
		if v := doc.Get("disable_ec2_metadata"); v.Bool(false) {
			return module.PlanFunc(func(p *module.Plan) { blockMetadata(p, v) })
		}
		return nil
	})
}

// blockMetadata adds the routes at every boot, since they do not outlast one.
func blockMetadata(p *module.Plan, v document.Value) {
	if !p.Live(v, "blocking the metadata service") {
		return
	}
	p.Act(v, dispatch.Action{
		ID: "disable_ec2_metadata", Input: provision.Input(), Summary: "block the routes to EC2's metadata service", Frequency: dispatch.PerBoot, Needs: []string{"ip"},
		Run: provision.WithTools(func(t provision.Tools) error {
			// A metric of 0, or 1 for IPv6, wins over a route that DHCP brings.
			steps := [][]string{{"ip", "route", "replace", "prohibit", "169.254.169.254"}}
			if t.Read("proc/net/if_inet6") != "" {
				steps = append(steps, []string{"ip", "-6", "route", "replace", "prohibit", "fd00:ec2::254", "metric", "1"})
			}
			return t.RunAll(steps...)
		}),
	})
}
