package dispatch

import (
	"bytes"
	"context"
	"fmt"
	"io/fs"
	"os"

	"github.com/textaragent/textar-agent/internal/host/network"
	"github.com/textaragent/textar-agent/policy"
	"github.com/textaragent/textar-agent/textar"
)

// followNetworkFiles adds the action that puts plain entries for netplan,
// networkd and NetworkManager into effect, which otherwise takes a reboot.
func (p *planner) followNetworkFiles(r *router) {
	entries := r.networkFiles
	if len(entries) == 0 {
		return
	}
	root := p.target.root
	action := Action{ID: "network-files", Phase: Files, Summary: "put the bundle's network files into effect"}
	var names []string
	for _, o := range entries {
		e := o.entry
		names = append(names, e.Name)
		action.Input = fmt.Appendf(action.Input, "%q %q %q\n", e.Name, e.Target, e.Bytes())
		if e.Type != textar.TypeFile {
			continue
		}
		old, _ := fs.ReadFile(root.FS(), e.Name)
		action.Drifted = action.Drifted || !bytes.Equal(old, e.Bytes())
		if network.ReaderOf(e.Name) == string(network.NetworkManager) && (e.Mode&0o077 != 0 || !e.HasMode && old == nil) {
			p.found.warnOf(o, "NetworkManager ignores a profile that others can read; give it the mode 0600")
		}
	}

	running := root.Live() && network.Inspect(root.FS()).Running()
	// Only then can the agent have network files of its own that must give way.
	unsigned := p.agent.Policy.Platform.Network != policy.NetworkImage
	switch {
	case !running && !unsigned:
		return
	case !running:
		action.Summary = "put the bundle's network files ahead of the platform's"
	}
	action.Run = func(ctx context.Context, runner *Runner) error {
		var cards []network.Card
		if running {
			cards = network.Cards(os.DirFS("/"))
		}
		plan := network.Inspect(runner.Root()).PlanPlain(names, cards)
		if unsigned {
			if _, err := plan.Write(root.Path()); err != nil {
				return err
			}
		}
		if !running {
			return nil
		}
		return plan.Activate(ctx, func(ctx context.Context, args ...string) ([]byte, error) {
			var out bytes.Buffer
			err := runner.Exec(ctx, Command{Args: args, Place: InRoot, Stdout: &out})
			return out.Bytes(), err
		})
	}
	action.Frequency = PerInstance
	r.actions = append(r.actions, entryAction{Action: action, origin: entries[0]})
}
