//go:build linux

package dispatch

import (
	"context"
	"errors"
	"fmt"
	"maps"

	"github.com/textaragent/textar-agent/internal/text/facts"
)

// settleFacts decides which facts this run has, and has a boot store them with
// its bundle, so that later boots plan the same.
func (p *planner) settleFacts(ctx context.Context) (source factSource) {
	believed := p.agent.Policy.Platform.Facts
	if !believed && len(p.agent.Facts) == 0 {
		return factSource{withheld: errors.New("the policy has platform.facts: false; set that to true, or in a dry run give --fact NAME=VALUE")}
	}
	var platform map[string]string
	if believed {
		platform = p.state.Progress.Facts
	}
	ask := believed && platform == nil && p.agent.Boot != nil
	if ask {
		platform, source.withheld = p.askPlatform(ctx)
	}
	source.values = facts.Merge(facts.OfRoot(p.target.root.FS()), platform, p.agent.Facts)
	valid := maps.Clone(source.values)
	for _, name := range facts.Names() {
		if value, given := valid[name]; given && !facts.Valid(value) {
			p.found.warn(0, "", "scripts do not get the fact "+name+", since a fact is "+facts.Rule)
			delete(valid, name)
		}
	}
	if p.target.facts = valid; ask && source.withheld == nil {
		p.state.Progress.Facts = valid
	}
	return source
}

func (p *planner) askPlatform(ctx context.Context) (told map[string]string, err error) {
	if ask := p.agent.Boot.Facts; ask != nil {
		if told, err = ask(ctx); err != nil {
			err = fmt.Errorf("the platform's facts are not known: %w", err)
			p.found.warn(0, "", err.Error())
		}
	}
	return facts.Merge(map[string]string{facts.InstanceID: p.state.Instance}, told), err
}
