package provision

import (
	"bytes"
	"context"
	"os"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/host/network"
)

// Cards returns the machine's network cards, or nil under a root that is not
// the running system's, where they are not known.
func Cards(live bool) []network.Card {
	if !live {
		return nil
	}
	return network.Cards(os.DirFS("/"))
}

// NetworkFiles returns the files of a network's plan.
func NetworkFiles(p *network.Plan) (files []dispatch.File) {
	for _, f := range p.Files {
		file := dispatch.File{Path: f.Path}
		switch {
		case f.Remove:
			file.Kind = dispatch.Absent
		case f.Target != "":
			file.Kind, file.Target = dispatch.Symlink, f.Target
		default:
			file.Content, file.Mode, file.HasMode = dispatch.Bytes(f.Content), f.Mode, true
		}
		files = append(files, file)
	}
	return files
}

// WithNetworkTools makes an [dispatch.Action.Run] of a step of a network's plan.
func WithNetworkTools(step func(context.Context, network.Exec) error) func(context.Context, *dispatch.Runner) error {
	return func(ctx context.Context, r *dispatch.Runner) error {
		return step(ctx, func(ctx context.Context, args ...string) ([]byte, error) {
			var out bytes.Buffer
			err := r.Exec(ctx, dispatch.Command{Args: args, Place: dispatch.InRoot, Stdout: &out})
			return out.Bytes(), err
		})
	}
}
