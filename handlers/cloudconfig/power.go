package cloudconfig

import (
	"strconv"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/provision"
)

func powerStateModule() module {
	return module{keys{"power_state": object(keys{
		"mode": oneOf("poweroff", "reboot", "halt"), "delay": aText, "message": aText, "timeout": aNumber, "condition": aCommand(),
	})}, dispatch.Final, readPowerState}
}

type powerState struct {
	at                             value
	mode, when, message, condition string
	// input comes from the last part alone, if that is complete.
	input []byte
}

func readPowerState(doc fields) config {
	v := doc.get("power_state")
	if !v.Given() {
		return nil
	}
	s, wanted := readPower(v)
	if s.mode == "" || !wanted {
		return nil
	}
	var own powerState
	if !v.quietly(func() { own, _ = readPower(v.alone()) }) {
		own = s
	}
	s.input = provision.Input(own.mode, own.when, own.condition)
	return s
}

func readPower(v value) (s powerState, wanted bool) {
	f := v.fields()
	f.need(v, "mode")
	s = powerState{at: v, mode: f.get("mode").choice(), when: "now", message: f.get("message").Text()}
	if delay := f.get("delay"); !delay.Is("now") {
		if minutes := delay.Int(0, 1<<20); minutes > 0 {
			s.when = "+" + strconv.FormatInt(minutes, 10)
		}
	}
	// The timeout bounds a wait for the other steps, and they have all ended by then.
	f.get("timeout").Int(0, 1<<31)
	wanted, isBool := f.get("condition").AsBool()
	if !isBool {
		wanted, s.condition = true, f.get("condition").shellCommand()
	}
	return s, wanted
}

func (s powerState) plan(p *planner) {
	mode, when, message, condition := s.mode, s.when, s.message, s.condition
	if !p.live(s.at, mode) {
		return
	}
	args := []string{"shutdown", map[string]string{"poweroff": "-P", "reboot": "-r", "halt": "-H"}[mode], "--", when}
	if message != "" {
		args = append(args, message)
	}
	if !p.root.Has("shutdown") && when == "now" && message == "" {
		args = []string{mode} // all that BusyBox has
	}
	summary := mode + " " + when
	if when != "now" {
		summary += " min"
	}
	if condition != "" {
		summary += ", if the condition holds"
	}
	p.act(s.at, dispatch.Action{
		ID: "power_state", Input: s.input, Summary: summary, Needs: args[:1],
		Run: provision.WithTools(func(t provision.Tools) error {
			if condition != "" {
				err := t.Exec(t.Ctx, dispatch.Command{Script: shellScript(condition)})
				if provision.ExitCode(err) > 0 {
					t.Logf("power_state: the condition does not hold")
					return nil
				}
				if err != nil {
					return err
				}
			}
			return t.Run(args...)
		}),
	})
}
