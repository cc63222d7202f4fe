package cloudconfig

import (
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/text/textedit"
)

// aCommand is shell text, or a list of arguments.
func aCommand() *shape { return indivisible(oneOrMore(aText)) }

func bootcmdModule() module { return commandsModule("bootcmd", dispatch.Early, dispatch.PerBoot) }
func runcmdModule() module  { return commandsModule("runcmd", dispatch.Late, dispatch.PerInstance) }

func commandsModule(key string, stage dispatch.Phase, frequency dispatch.Frequency) module {
	return module{keys{key: listOf(aCommand())}, stage, func(doc fields) config {
		return readCommands(doc.get(key), frequency)
	}}
}

// commands is bootcmd or runcmd.
type commands struct {
	scripts   []commandScript
	frequency dispatch.Frequency
}

// A commandScript holds the commands of one part, because people rely on a cd or a
// variable lasting from one item to the next.
type commandScript struct {
	at    value
	lines []string
}

func readCommands(v value, frequency dispatch.Frequency) config {
	c := commands{frequency: frequency}
	for _, layer := range v.layers() {
		s := commandScript{at: layer}
		for _, item := range layer.list() {
			if line := item.shellCommand(); line != "" {
				s.lines = append(s.lines, line)
			}
		}
		if len(s.lines) > 0 {
			c.scripts = append(c.scripts, s)
		}
	}
	return c
}

func (c commands) plan(p *planner) {
	runsCloudInit := func(line string) bool { return strings.Trim(textedit.FirstField(line), "'") == "cloud-init" }
	for _, s := range c.scripts {
		if slices.ContainsFunc(s.lines, runsCloudInit) && !p.root.Has("cloud-init") {
			p.warn(s.at, "runs cloud-init, which the root does not have; remove that command")
		}
		text := shellScript(s.lines...)
		p.act(s.at, dispatch.Action{
			ID: s.at.Path, Input: text, Summary: "run " + count(len(s.lines), "command") + " of " + s.at.Path,
			Frequency: c.frequency, Command: &dispatch.Command{Script: text},
		})
	}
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
