package cloudconfig

import (
	"errors"
	"fmt"
	"slices"
	"sort"
	"strconv"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/provision"
	"github.com/textaragent/textar-agent/internal/text/textedit"
)

func snapModule() module {
	return module{keys{"snap": object(keys{
		"assertions": either(listOf(aText), mapOf(aText)), "commands": either(listOf(aCommand()), mapOf(aCommand())),
	})}, dispatch.Late, readSnaps}
}

// snaps holds the work of each part.
type snaps []snap

type snap struct {
	at                   value
	assertions, commands []string
}

// readSnaps returns a config even for no key, since packages may list snaps.
func readSnaps(doc fields) config {
	var all snaps
	for _, v := range doc.get("snap").where(value.Given).layers() {
		all = append(all, readSnap(v))
	}
	return &all
}

func readSnap(v value) snap {
	s := snap{at: v}
	f := s.at.fields()
	for _, item := range f.get("assertions").listOrSorted() {
		s.assertions = append(s.assertions, textedit.EndLine(item.Text()))
	}
	for _, item := range f.get("commands").listOrSorted() {
		command := item.shellCommand()
		// A list may leave out the word snap. A null in its place asks for another program.
		switch args := item.Value; {
		case !args.IsList() || len(args.List()) == 0 || args.List()[0].Is("snap"):
		case !args.List()[0].Given():
			_, command, _ = strings.Cut(command, " ")
		default:
			command = "snap " + command
		}
		if command != "" {
			s.commands = append(s.commands, command)
		}
	}
	return s
}

// listOrSorted returns the items of a list, or a mapping's values in the order
// of its keys. Keys that are numbers count as such.
func (v value) listOrSorted() []value {
	if !v.IsMap() {
		return v.list()
	}
	pairs := v.pairs()
	sort.Slice(pairs, func(i, j int) bool {
		a, b := pairs[i].key.Raw(), pairs[j].key.Raw()
		x, _ := strconv.Atoi(a)
		y, _ := strconv.Atoi(b)
		return x < y || x == y && a < b
	})
	var values []value
	for _, p := range pairs {
		values = append(values, p.val)
	}
	return values
}

// snapPackage reads a snap's name, or a list of its name and an option such as --classic.
func (v value) snapPackage(list value) pkg {
	parts := v.oneOrMore()
	if len(parts) == 0 || len(parts) > 2 {
		v.Fail("must be a name, or [name, option]")
		return pkg{}
	}
	name, option, _ := strings.Cut(parts[0].Word("a snap's name", "-_=./"), "=")
	if len(parts) == 2 {
		option = parts[1].OneLine()
	}
	return pkg{list, name, option}
}

func (all *snaps) prepare(p *planner) {
	for _, wanted := range p.software.snaps {
		command := "snap install " + shellQuote(wanted.name)
		if wanted.version != "" {
			command += " " + shellQuote(wanted.version)
		}
		*all = append(*all, snap{at: wanted.at, commands: []string{command}})
	}
	*all = slices.DeleteFunc(*all, func(s snap) bool { return len(s.assertions)+len(s.commands) == 0 })
	if len(*all) > 0 && p.root.Live && !p.root.Has("snap") && !p.software.lists("snapd") {
		p.software.add((*all)[0].at, "snapd")
	}
}

func (all *snaps) plan(p *planner) {
	for _, own := range byPart(*all, func(s snap) int { return s.at.partIndex() }) {
		for _, install := range own[1:] {
			own[0].commands = append(own[0].commands, install.commands...)
		}
		own[0].plan(p)
	}
}

func (s snap) plan(p *planner) {
	if !p.live(s.at, "running snap") {
		return
	}
	assertions, systemd := strings.Join(s.assertions, "\n"), p.root.BootedWithSystemd()
	summary := "run " + count(len(s.commands), "command") + " of snap"
	if assertions != "" {
		summary = "add " + count(len(s.assertions), "assertion") + " and " + summary
	}
	p.act(s.at, dispatch.Action{
		ID: "snap", Input: provision.Input(append([]string{assertions}, s.commands...)...), Summary: summary, Needs: []string{"snap"}, Installs: true,
		Run: provision.WithTools(func(t provision.Tools) error {
			if systemd {
				// Not every distribution starts it when it is installed. If this fails, snap says why next.
				_ = t.Run("systemctl", "start", "snapd.socket")
			}
			if err := t.Run("snap", "wait", "system", "seed.loaded"); err != nil {
				return err
			}
			if assertions != "" {
				if err := t.Feed(assertions, "snap", "ack", "/dev/stdin"); err != nil {
					return err
				}
			}
			// As in cloud-init, every command is tried, and any failure counts.
			var failures []error
			for i, command := range s.commands {
				if err := t.Exec(t.Ctx, dispatch.Command{Script: shellScript(command)}); err != nil {
					failures = append(failures, fmt.Errorf("command %d: %w", i+1, err))
				}
			}
			return errors.Join(failures...)
		}),
	})
}
