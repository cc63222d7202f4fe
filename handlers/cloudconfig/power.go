package cloudconfig

import (
	"strconv"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/shape"
	"github.com/textaragent/textar-agent/internal/provision"
)

func powerStateModule() module.Module {
	return module.New(shape.Keys{"power_state": shape.Object(shape.Keys{
		"mode": shape.OneOf("poweroff", "reboot", "halt"), "delay": shape.Text, "message": shape.Text, "timeout": shape.Number, "condition": module.CommandShape(),
	})}, dispatch.Final, readPowerState)
}

type powerState struct {
	at                             document.Value
	mode, when, message, condition string
	// input is the action's Input. It comes from the last part alone, if that part is valid by itself.
	input []byte
}

func readPowerState(doc document.Fields) module.Config {
	v := doc.Get("power_state")
	if !v.Given() {
		return nil
	}
	s, wanted := readPower(v)
	if s.mode == "" || !wanted {
		return nil
	}
	var own powerState
	if !v.Quietly(func() { own, _ = readPower(v.Alone()) }) {
		own = s
	}
	s.input = provision.Input(own.mode, own.when, own.condition)
	return s
}

func readPower(v document.Value) (s powerState, wanted bool) {
	f := v.Fields()
	f.Need(v, "mode")
	s = powerState{at: v, mode: f.Get("mode").Chosen(), when: "now", message: f.Get("message").Text()}
	if delay := f.Get("delay"); !delay.Is("now") {
		if minutes := delay.Int(0, 1<<20); minutes > 0 {
			s.when = "+" + strconv.FormatInt(minutes, 10)
		}
	}
	// The timeout bounds a wait for the other steps, and they have all ended by then.
	f.Get("timeout").Int(0, 1<<31)
	wanted, isBool := f.Get("condition").AsBool()
	if !isBool {
		wanted, s.condition = true, module.ReadCommand(f.Get("condition"))
	}
	return s, wanted
}

func (s powerState) Plan(p *module.Plan) {
	if !p.Live(s.at, s.mode) {
		return
	}
	args := []string{"shutdown", map[string]string{"poweroff": "-P", "reboot": "-r", "halt": "-H"}[s.mode], "--", s.when}
	if s.message != "" {
		args = append(args, s.message)
	}
	if !p.Root.Has("shutdown") && s.when == "now" && s.message == "" {
		args = []string{s.mode} // all that BusyBox has
	}
	summary := s.mode + " " + s.when
	if s.when != "now" {
		summary += " min"
	}
	if s.condition != "" {
		summary += ", if the condition holds"
	}
	p.Act(s.at, dispatch.Action{
		ID: "power_state", Input: s.input, Summary: summary, Needs: args[:1],
		Run: provision.WithTools(func(t provision.Tools) error {
			if s.condition != "" {
				err := t.Exec(t.Ctx, dispatch.Command{Script: module.ShellScript(s.condition)})
				if provision.ExitCode(err) > 0 {
					t.Logf("power_state: the condition does not hold")
					return nil
				}
				if err != nil {
					return err
				}
			}
			t.WillReboot()
			return t.Run(args...)
		}),
	})
}
