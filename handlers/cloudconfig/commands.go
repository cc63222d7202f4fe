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
		scripts := doc.Get(key).Layers().Map(readScript)
		return module.PlanFunc(func(p *module.Plan) {
			for _, s := range scripts {
				s.plan(p, frequency)
			}
		})
	})
}

// A commandScript holds the commands of one part's bootcmd or runcmd, because people
// rely on a cd or a variable lasting from one item to the next.
type commandScript struct {
	at    document.Value
	lines []string
}

func readScript(v document.Value) commandScript {
	return commandScript{v, slices.DeleteFunc(v.Items().Map(module.ReadCommand), func(line string) bool { return line == "" })}
}

func (s commandScript) plan(p *module.Plan, frequency dispatch.Frequency) {
	if len(s.lines) == 0 {
		return
	}
	runsCloudInit := func(line string) bool { return strings.Trim(textedit.FirstField(line), "'") == "cloud-init" }
	if slices.ContainsFunc(s.lines, runsCloudInit) && !p.Root.Has("cloud-init") {
		p.Warn(s.at, "runs cloud-init, which the root does not have; remove that command")
	}
	text := module.ShellScript(s.lines...)
	p.Act(s.at, dispatch.Action{
		ID: s.at.Path, Input: text, Summary: "run " + module.Count(len(s.lines), "command") + " of " + s.at.Path,
		Frequency: frequency, Command: &dispatch.Command{Script: text},
	})
}
