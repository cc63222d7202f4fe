//go:build linux

package setup

import (
	"context"

	"golang.org/x/sys/unix"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/host/disk"
	"github.com/textaragent/textar-agent/internal/provision"
)

// GrowJob names the job that grows the root.
const GrowJob = "boot.grow_root"

// reserve is the room that the machine's other services may need before the root has grown.
const reserve = 256 << 20

func planGrowth(ctx context.Context, req *dispatch.Request, claims dispatch.Claims) (effects dispatch.JobEffects, _ error) {
	if claims.Growth || !req.Live {
		return effects, nil
	}
	root := provision.NewRoot(req)
	growth := disk.Growth{Target: "/", Partition: !provision.Present(req.Root, disk.DisabledFile[1:]), Filesystem: true}
	action, plans := provision.Grow(ctx, root, true, growth) // a job's failure is a warning anyway
	for _, program := range plans[0].Programs {
		if !root.Has(program) {
			req.Warn(dispatch.Position{}, "the root has no %s, which is needed to grow it; install it in the image", program)
		}
	}
	if plans[0].Obstacle != "" {
		req.Warn(dispatch.Position{}, "%s", plans[0].Obstacle)
	}
	if len(plans[0].Changes) > 0 {
		effects.Actions, effects.SpareRoom = []dispatch.Action{action}, freeOnRoot()-reserve
	}
	return effects, nil
}

// freeOnRoot returns the bytes that the running system's root has free, or 0 if that is not known.
func freeOnRoot() int64 {
	var fs unix.Statfs_t
	if unix.Statfs("/", &fs) != nil {
		return 0
	}
	return int64(fs.Bavail) * int64(fs.Bsize) //nolint:unconvert // its type depends on the architecture
}
