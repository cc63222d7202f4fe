package cloudconfig

import (
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/text/textedit"
)

// aCommand is shell text, or a list of arguments.
func aCommand() *shape { return oneOrMore(aText) }

func bootcmdModule() module { return commandsModule("bootcmd", dispatch.Early, dispatch.PerBoot) }
func runcmdModule() module  { return commandsModule("runcmd", dispatch.Late, dispatch.PerInstance) }

func commandsModule(key string, stage dispatch.Phase, frequency dispatch.Frequency) module {
	return module{keys{key: listOf(aCommand())}, stage, func(doc fields) config {
		c := commands{at: doc.get(key), frequency: frequency}
		for _, item := range c.at.list() {
			if line := item.shellCommand(); line != "" {
				c.lines = append(c.lines, line)
			}
		}
		if len(c.lines) == 0 {
			return nil
		}
		return c
	}}
}

// commands is bootcmd or runcmd.
type commands struct {
	at        value
	lines     []string
	frequency dispatch.Frequency
}

// plan makes one script, because people rely on a cd or a variable lasting
// from one item to the next.
func (c commands) plan(p *planner) {
	v, lines := c.at, c.lines
	if !p.root.Has("cloud-init") && slices.ContainsFunc(lines, func(line string) bool { return strings.Trim(textedit.FirstField(line), "'") == "cloud-init" }) {
		p.warn(v, "runs cloud-init, which the root does not have; remove that command")
	}
	script := shellScript(lines...)
	p.act(v, dispatch.Action{
		ID: v.Path, Input: script, Summary: "run " + count(len(lines), "command") + " of " + v.Path,
		Frequency: c.frequency, Command: &dispatch.Command{Script: script},
	})
}

func shellScript(lines ...string) dispatch.Bytes {
	return dispatch.Bytes("#!/bin/sh\n" + strings.Join(lines, "\n") + "\n")
}

func shellQuote(word string) string { return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'" }

// shellCommand reads shell text, or a list of arguments, which it quotes.
func (v value) shellCommand() string {
	var command string
	if v.IsList() {
		var words []string
		for _, arg := range v.list() {
			text := arg.Text()
			if !arg.Given() {
				text = arg.Raw() // ~ and null are arguments like any other
			}
			words = append(words, shellQuote(text))
		}
		command = strings.Join(words, " ")
	} else {
		command = v.Text()
	}
	if strings.ContainsRune(command, 0) {
		v.Fail("holds a NUL character, which no command can; remove it")
	}
	return command
}
