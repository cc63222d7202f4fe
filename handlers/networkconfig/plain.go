package networkconfig

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"io/fs"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/host/network"
	"github.com/textaragent/textar-agent/internal/provision"
	"github.com/textaragent/textar-agent/policy"
)

// planPlain follows up on a bundle's own files for netplan, networkd and
// NetworkManager. It takes their cards away from the platform's files, and puts
// them into effect, which otherwise takes a reboot.
func planPlain(_ context.Context, req *dispatch.Request) (effects dispatch.Effects, _ error) {
	activate := dispatch.Action{ID: "network-files", Phase: dispatch.Files, Summary: "put the bundle's network files into effect"}
	var names []string
	for _, part := range req.Parts {
		f := part.Watched
		var content []byte
		if f.Content != nil {
			content, _ = io.ReadAll(f.Content.Open()) // it is in memory
		} else if f.Kind == dispatch.Regular {
			content, _ = req.ReadFile(f.Path) // an edit has no content of its own
		}
		names = append(names, f.Path)
		activate.Input = fmt.Appendf(activate.Input, "%q %q %q\n", f.Path, f.Target, content)
		if f.Kind != dispatch.Regular {
			continue
		}
		old, _ := fs.ReadFile(req.Root, f.Path)
		activate.Drifted = activate.Drifted || !bytes.Equal(old, content)
		if network.ReaderOf(f.Path) == string(network.NetworkManager) && (f.Mode&0o077 != 0 || !f.HasMode && old == nil) {
			part.Warn(dispatch.Position{}, "NetworkManager ignores a profile that others can read; give it the mode 0600")
		}
	}

	system := network.InspectPlanned(req.Root, req)
	plan := system.PlanPlain(names, provision.Cards(req.Live))
	// Only under such a policy does the agent have network files of its own that must give way.
	// A file that is pruned or put back takes no card from them.
	if req.Platform.Network != policy.NetworkImage && !req.Undone {
		effects.Files = givingWay(req, provision.NetworkFiles(plan))
	}
	if req.Live && system.Running() {
		activate.Run = provision.WithNetworkTools(plan.Activate)
		effects.Actions = []dispatch.Action{activate}
	}
	return effects, nil
}

// givingWay returns the changes by which the platform's files give way. The policy
// judges them like the entry's own. If all that they do is to note the bundle's
// files for later boots, signers who may not write that note can do without it.
func givingWay(req *dispatch.Request, files []dispatch.File) []dispatch.File {
	if note := files[0].Path; len(files) == 1 && !req.MayWrite(note) {
		req.Warn(dispatch.Position{}, "the platform's network may take this file's place later, since the bundle may not write %s", note)
		return nil
	}
	return files
}
