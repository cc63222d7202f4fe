package cloudconfig

import (
	"io/fs"
	"strings"
	"time"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/provision"
	"github.com/textaragent/textar-agent/internal/text/textedit"
)

func finalMessageModule() module {
	return module{keys{"final_message": aText}, dispatch.Final, readFinalMessage}
}

type finalMessage struct {
	at   value
	text string
}

func readFinalMessage(doc fields) config {
	v := doc.get("final_message")
	text := strings.TrimRight(v.Text(), "\n")
	if text == "" {
		return nil
	}
	if isTemplate(text) {
		v.Fail(`"## template: jinja" is not supported; use $UPTIME and $TIMESTAMP`)
	}
	return finalMessage{v, text}
}

func (m finalMessage) plan(p *planner) {
	p.act(m.at, dispatch.Action{
		ID: "final_message", Input: provision.Input(m.text), Summary: "log the final message",
		Run: provision.WithTools(func(t provision.Tools) error {
			uptime, _ := fs.ReadFile(t.Root(), "proc/uptime")
			known := map[string]string{
				"uptime": textedit.FirstField(string(uptime) + " unknown"), "timestamp": time.Now().Format(time.RFC1123Z),
				"version": "textar-agent", "datasource": "textar",
			}
			t.Logf("%s", expand(m.text, func(name string) (string, bool) {
				with, ok := known[strings.ToLower(name)]
				return with, ok
			}))
			return nil
		}),
	})
}
