//go:build linux

package boot

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/boot/setup"
	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source"
)

const (
	// platformWait bounds what a boot can do without: the platform's data, and any report but the first.
	platformWait = 30 * time.Second
	// seedWait is enough to read a local drive, on a source that would go on to the network.
	seedWait = 2 * time.Second
)

// describer returns a [setup.Machine.Describe]. When it has to ask the platform,
// it asks for all that the machine's jobs are going to want.
func (s *sources) describer(m setup.Machine) func(context.Context, source.Parts) (setup.Description, error) {
	return func(ctx context.Context, want source.Parts) (setup.Description, error) {
		if want&^s.described == 0 {
			return s.description, nil
		}
		if s.describeErr == nil {
			s.describeErr = s.describe(ctx, want|s.described|m.Wanted(s.live))
		}
		return s.description, s.describeErr
	}
}

func (s *sources) describe(ctx context.Context, want source.Parts) error {
	ctx, cancel := context.WithTimeout(ctx, min(platformWait, s.policy.Boot.Timeout))
	defer cancel()
	src := s.machine.Platform(ctx, s.policy.Boot.Sources)
	if src == nil && s.early {
		return setup.ErrLater // a drive may yet appear
	} else if src == nil {
		s.described = want
		return nil
	}
	told, err := ask(ctx, s, src, func(ctx context.Context) (source.Instance, error) {
		told := src.Describe(ctx, want)
		if told.TimedOut {
			return told, context.DeadlineExceeded
		}
		return told, ctx.Err()
	})
	if err == nil || s.described == 0 {
		s.description = setup.Description{Instance: told}
	}
	if !src.Network() {
		s.description.Seed = src.Ref()
	}
	switch {
	case err == nil:
		s.described = want
		s.warnings.add(told.Warnings...)
		return nil
	case !s.early:
		return fmt.Errorf("%s does not answer (%w), so the next boot asks again", src.Name(), err)
	case errors.Is(err, setup.ErrLater) && src.Needs() == (source.Needs{}) && want&source.Network != 0:
		// A seed that points to a URL may itself hold the network that leads there.
		ctx, cancel := context.WithTimeout(ctx, seedWait)
		defer cancel()
		s.description.Network = src.Describe(ctx, source.Network).Network
	}
	return setup.ErrLater
}
