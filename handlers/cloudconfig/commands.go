package cloudconfig

import (
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/shape"
	"github.com/textaragent/textar-agent/internal/text/textedit"
)

func commandsModule(key string, stage dispatch.Phase, frequency dispatch.Frequency) module.Module {
	return module.New(shape.Keys{key: shape.ListOf(module.CommandShape())}, stage, func(doc document.Fields) module.Config {
		return readCommands(doc.Get(key), frequency)
	})
}

// commands is bootcmd or runcmd.
type commands struct {
	scripts   []commandScript
	frequency dispatch.Frequency
}

// A commandScript holds the commands of one part, because people rely on a cd or a
// variable lasting from one item to the next.
type commandScript struct {
	at    document.Value
	lines []string
}

func readCommands(v document.Value, frequency dispatch.Frequency) module.Config {
	c := commands{frequency: frequency}
	for _, layer := range v.Layers() {
		s := commandScript{at: layer}
		for _, item := range layer.Items() {
			if line := module.ReadCommand(item); line != "" {
				s.lines = append(s.lines, line)
			}
		}
		if len(s.lines) > 0 {
			c.scripts = append(c.scripts, s)
		}
	}
	return c
}

func (c commands) Plan(p *module.Plan) {
	runsCloudInit := func(line string) bool { return strings.Trim(textedit.FirstField(line), "'") == "cloud-init" }
	for _, s := range c.scripts {
		if slices.ContainsFunc(s.lines, runsCloudInit) && !p.Root.Has("cloud-init") {
			p.Warn(s.at, "runs cloud-init, which the root does not have; remove that command")
		}
		text := module.ShellScript(s.lines...)
		p.Act(s.at, dispatch.Action{
			ID: s.at.Path, Input: text, Summary: "run " + module.Count(len(s.lines), "command") + " of " + s.at.Path,
			Frequency: c.frequency, Command: &dispatch.Command{Script: text},
		})
	}
}
