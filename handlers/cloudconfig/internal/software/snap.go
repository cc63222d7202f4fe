package software

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/shape"
	"github.com/textaragent/textar-agent/internal/provision"
	"github.com/textaragent/textar-agent/internal/text/textedit"
)

// Snap returns the module for the key snap.
func Snap(work *Work) module.Module {
	return module.New(shape.Keys{"snap": shape.Object(shape.Keys{
		"assertions": shape.Either(shape.ListOf(shape.Text), shape.MapOf(shape.Text)), "commands": shape.Either(shape.ListOf(module.CommandShape()), shape.MapOf(module.CommandShape())),
	})}, dispatch.Late, work.readSnaps)
}

// snaps holds the work of each part.
type snaps []snap

type snap struct {
	at                   document.Value
	assertions, commands []string
}

// readSnaps adds the snaps that packages lists to the key snap.
func (work *Work) readSnaps(doc document.Fields) module.Config {
	all := snaps(doc.Get("snap").Where(document.Value.Given).Layers().Map(readSnap))
	for _, wanted := range work.snaps {
		command := "snap install " + module.ShellQuote(wanted.Name)
		if wanted.Version != "" {
			command += " " + module.ShellQuote(wanted.Version)
		}
		all = append(all, snap{at: wanted.At, commands: []string{command}})
	}
	return slices.DeleteFunc(all, func(s snap) bool { return len(s.assertions)+len(s.commands) == 0 })
}

func readSnap(v document.Value) snap {
	s := snap{at: v}
	f := s.at.Fields()
	s.assertions = listOrSorted(f.Get("assertions")).Map(func(item document.Value) string { return textedit.EndLine(item.Text()) })
	for _, item := range listOrSorted(f.Get("commands")) {
		command := module.ReadCommand(item)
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
func listOrSorted(v document.Value) (values document.Values) {
	if !v.IsMap() {
		return v.Items()
	}
	pairs := v.Entries()
	slices.SortFunc(pairs, func(a, b document.Pair) int {
		x, _ := strconv.Atoi(a.Key.Raw())
		y, _ := strconv.Atoi(b.Key.Raw())
		return cmp.Or(cmp.Compare(x, y), cmp.Compare(a.Key.Raw(), b.Key.Raw()))
	})
	for _, p := range pairs {
		values = append(values, p.Val)
	}
	return values
}

// readSnapPackage reads a snap's name, or a list of its name and an option such as --classic.
func readSnapPackage(v document.Value, list document.Value) module.Package {
	parts := v.OneOrMore()
	if len(parts) == 0 || len(parts) > 2 {
		v.Fail("must be a name, or [name, option]")
		return module.Package{}
	}
	name, option, _ := strings.Cut(parts[0].Word("a snap's name", "-_=./"), "=")
	if len(parts) == 2 {
		option = parts[1].OneLine()
	}
	return module.Package{At: list, Name: name, Version: option}
}

func (all snaps) Prepare(p *module.Plan) {
	if len(all) > 0 && p.Root.Live && !p.Root.Has("snap") && !p.Software.Lists("snapd") {
		p.Software.Add(all[0].at, "snapd")
	}
}

func (all snaps) Plan(p *module.Plan) {
	for _, own := range document.ByPart(all, func(s snap) int { return s.at.PartIndex() }) {
		for _, install := range own[1:] {
			own[0].commands = append(own[0].commands, install.commands...)
		}
		own[0].plan(p)
	}
}

func (s snap) plan(p *module.Plan) {
	if !p.Live(s.at, "running snap") {
		return
	}
	assertions, systemd := strings.Join(s.assertions, "\n"), p.Root.BootedWithSystemd()
	summary := "run " + module.Count(len(s.commands), "command") + " of snap"
	if assertions != "" {
		summary = "add " + module.Count(len(s.assertions), "assertion") + " and " + summary
	}
	p.Act(s.at, dispatch.Action{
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
				if err := t.Exec(t.Ctx, dispatch.Command{Script: module.ShellScript(command)}); err != nil {
					failures = append(failures, fmt.Errorf("command %d: %w", i+1, err))
				}
			}
			return errors.Join(failures...)
		}),
	})
}
