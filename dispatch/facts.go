//go:build linux

package dispatch

import (
	"maps"

	"github.com/textaragent/textar-agent/internal/facts"
)

// settleFacts decides which facts this run has, and has a boot store them with
// its bundle, so that later boots plan the same.
func (p *planner) settleFacts() factSource {
	boot, stored := p.agent.Boot, p.state.Progress.Facts
	believed := p.agent.Policy.Platform.Facts
	if !believed && len(p.agent.Facts) == 0 {
		return factSource{withheld: true}
	}
	var platform map[string]string
	switch {
	case !believed:
	case stored != nil || boot == nil:
		platform = stored
	default:
		platform = facts.Merge(map[string]string{facts.InstanceID: p.state.Instance}, boot.Facts)
	}
	values := facts.Merge(facts.OfRoot(p.target.root.FS()), platform, p.agent.Facts)
	for _, name := range facts.Names() {
		if value, given := values[name]; given && !facts.Valid(value) {
			p.found.warn(0, "", "scripts do not get the fact "+name+", since a fact is "+facts.Rule)
		}
	}
	p.target.facts = values
	if boot != nil && believed && stored == nil {
		p.state.Progress.Facts = maps.Clone(values)
		maps.DeleteFunc(p.state.Progress.Facts, func(_, value string) bool { return !facts.Valid(value) })
	}
	return factSource{values: values}
}
