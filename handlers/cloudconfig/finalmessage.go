package cloudconfig

import (
	"strings"
	"time"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/shape"
	"github.com/textaragent/textar-agent/internal/provision"
	"github.com/textaragent/textar-agent/internal/text/textedit"
)

func finalMessageModule() module.Module {
	return module.New(shape.Keys{"final_message": shape.Text}, dispatch.Final, readFinalMessage)
}

func readFinalMessage(doc document.Fields) module.Config {
	v := doc.Get("final_message")
	text := strings.TrimRight(v.Text(), "\n")
	if text == "" {
		return nil
	}
	if document.IsTemplate(text) {
		v.Fail(`"## template: jinja" is not supported; use $UPTIME and $TIMESTAMP`)
	}
	return module.PlanFunc(func(p *module.Plan) {
		p.Act(v, dispatch.Action{
			ID: "final_message", Input: provision.Input(text), Summary: "log the final message",
			Run: provision.WithTools(func(t provision.Tools) error {
				known := map[string]string{
					"uptime": textedit.FirstField(t.Read("proc/uptime") + " unknown"), "timestamp": time.Now().Format(time.RFC1123Z),
					"version": "textar-agent", "datasource": "textar",
				}
				t.Logf("%s", module.Expand(text, func(name string) (string, bool) {
					with, ok := known[strings.ToLower(name)]
					return with, ok
				}))
				return nil
			}),
		})
	})
}
