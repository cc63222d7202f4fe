//go:build linux

package boot

import (
	"context"
	"fmt"
	"slices"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/boot/setup"
	"github.com/textaragent/textar-agent/internal/text/vars"
)

// platformValues is a [dispatch.Boot.Values]. A boot asks the platform for each name
// only once, whichever of its processes and plans needs it.
func (s *session) platformValues(ctx context.Context, names []string) (map[string]string, error) {
	if s.sources.values == nil {
		s.sources.values = map[string]vars.Given{}
	}
	answers := s.sources.values
	unasked := slices.DeleteFunc(slices.Clone(names), func(name string) bool {
		_, asked := answers[name]
		return asked
	})
	told, err := s.askForValues(ctx, unasked)
	if err != nil {
		return nil, err
	}
	for _, name := range unasked {
		answers[name] = vars.Given{}
	}
	for name, text := range told {
		answers[name] = vars.Given{Text: text, From: vars.FromPlatform}
	}
	values := map[string]string{}
	for _, name := range names {
		if answers[name].From != "" {
			values[name] = answers[name].Text
		}
	}
	return values, nil
}

func (s *session) askForValues(ctx context.Context, names []string) (map[string]string, error) {
	if len(names) == 0 {
		return nil, nil
	}
	// Only a verified bundle tells the names, and the first temporary network is gone by then.
	// This one too is gone before a real one is set up.
	if s.sources.mayBringUpCards {
		defer s.openTemporaryNetwork()()
	}
	settings := s.Agent.Policy.Boot
	ctx, cancel := context.WithTimeout(ctx, min(platformWait, settings.Timeout))
	defer cancel()
	src := s.Machine.Platform(ctx, settings.Sources)
	switch {
	case src == nil && s.sources.early:
		return nil, setup.ErrLater // a drive may yet appear
	case src == nil, !src.HasValues():
		return nil, nil
	}
	told, err := ask(ctx, s.sources, src, func(ctx context.Context) (map[string]string, error) { return src.Values(ctx, names) })
	if err != nil {
		return nil, fmt.Errorf("%s: %w", src.Name(), err)
	}
	return told, nil
}
