package provision

import (
	"cmp"
	"context"
	"errors"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/host/disk"
)

// Grow returns the action that grows partitions and filesystems of the running
// system at every boot. It also returns what it expects of each growth, so that
// the caller can report a missing program or an obstacle.
//
// Unless strict is set, a failure is only a warning: a machine with a small root is of more use than one with no users.
func Grow(ctx context.Context, root *Root, strict bool, growths ...disk.Growth) (dispatch.Action, []disk.GrowPlan) {
	ctx, cancel := context.WithTimeout(ctx, disk.DefaultTimeout)
	defer cancel()
	plans := make([]disk.GrowPlan, len(growths))
	var parts []string
	for i, g := range growths {
		if !root.Imagined {
			plans[i] = new(disk.Machine).PlanGrowth(ctx, g)
		}
		parts = append(parts, cmp.Or(strings.Join(plans[i].Changes, ", "), g.Target+" if there is room"))
	}
	return dispatch.Action{
		ID: disk.GrowActionID, Input: Input(), Summary: "grow " + strings.Join(parts, ", "), Phase: dispatch.Early, Frequency: dispatch.PerBoot,
		Run: WithTools(func(t Tools) error {
			machine := disk.Machine{Log: t.Log()}
			for _, g := range growths {
				_, err := machine.Grow(t.Ctx, g)
				if obstacle, ok := errors.AsType[disk.Obstacle](err); ok {
					t.Logf("%s cannot grow further: %v", g.Target, obstacle)
				} else if err != nil && (strict || t.Ctx.Err() != nil) {
					return err
				} else if err != nil {
					t.Warn("%s has not grown: %v", g.Target, err)
				}
			}
			return nil
		}),
	}, plans
}
