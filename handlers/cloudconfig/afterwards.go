package cloudconfig

import (
	"context"
	"errors"

	"github.com/textaragent/textar-agent/dispatch"
)

// afterwards puts off a piece of planning until every entry has been planned.
// The step gets a planner that sees the files of the whole bundle.
func (p *planner) afterwards(step func(p *planner)) {
	later, _ := p.effects.Afterwards.(laterSteps)
	p.effects.Afterwards = laterSteps{p.outside, append(later.steps, step)}
}

// laterSteps is the handler that runs the steps which a planner has put off.
type laterSteps struct {
	outside services
	steps   []func(*planner)
}

func (l laterSteps) Plan(ctx context.Context, req *dispatch.Request) (dispatch.Effects, error) {
	p := newPlanner(ctx, req, &findings{}, l.outside)
	for _, step := range l.steps {
		step(p)
	}
	return p.effects, errors.Join(p.problems...)
}
