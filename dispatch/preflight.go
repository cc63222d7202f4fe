//go:build linux

package dispatch

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/internal/host/proc"
)

// checkCommands makes sure that what the pending steps run can be started.
func (p *planner) checkCommands() {
	// An earlier step may bring a program. Under chroot only one that says so is
	// trusted to, as a bare root is likelier to be a mistake.
	anyBefore, installerBefore := false, false
	for _, s := range pendingSteps(p.steps) {
		programs, place := s.Needs, InRoot
		if s.Command != nil {
			args, err := s.Command.start()
			if err != nil {
				p.found.fail(s.origin, max(s.Line, 1), true, err)
				continue
			}
			programs, place = args[:1], s.Command.Place
		}
		mayCome := place != OnHost && (installerBefore || anyBefore && !p.target.chroots(place))
		for _, program := range programs {
			err := p.findProgram(s, program, place)
			// No earlier step can help if the program is there and still cannot be started.
			if err != nil && (p.hasProgram(s, program, place) || !mayCome && (place == OnHost || !underMount(program, p.steps[:s.index]))) {
				p.found.fail(s.origin, s.Line, false, err)
				break
			} else if err != nil {
				p.found.warnOf(s.origin, fmt.Sprintf("%.200s is not there yet, so an earlier step has to install it", program))
			}
		}
		anyBefore, installerBefore = anyBefore || s.runsSomething(), installerBefore || s.Installs
	}
}

// underMount reports whether one of some steps mounts something above a program.
func underMount(program string, steps []*step) bool {
	return slices.ContainsFunc(mounts(steps), func(dir string) bool { return strings.HasPrefix(program, "/"+dir+"/") })
}

// hasProgram reports whether a program is there when a step begins, going by the files alone.
func (p *planner) hasProgram(s *step, program string, place Place) bool {
	executable := proc.OnHost
	if p.target.chroots(place) || p.target.root.Live() {
		switch {
		case s.Phase.order() >= Files.order():
			executable = p.main.Executable
		case p.beforeMain != nil:
			executable = p.beforeMain.Executable
		default:
			executable = proc.In(p.target.root.FS())
		}
	}
	_, found := proc.LookPath(program, executable)
	return found
}

// findProgram says why a step cannot start a program, or returns nil.
func (p *planner) findProgram(s *step, program string, place Place) error {
	chroot, found := p.target.chroots(place), p.hasProgram(s, program, place)
	const otherChoices = "--scripts host to run it on this machine, or --scripts skip to leave it out"
	switch {
	case !found && chroot && place == AsScript:
		return fmt.Errorf("the root has no %.200s to run it under chroot; install that, or use %s", program, otherChoices)
	case !found && place == OnHost:
		return missingPlugin(program)
	case !found && place == InRoot:
		return fmt.Errorf("the root has no %.200s, which is needed to %s; install it", program, s.Summary)
	case !found:
		return fmt.Errorf("this machine has no %.200s to run it; install that", program)
	case chroot && !p.target.privileged && place == AsScript:
		return errors.New("running it under chroot takes root; use " + otherChoices)
	case chroot && !p.target.privileged:
		return fmt.Errorf("it takes root to %s, as %.200s runs under chroot; run as root", s.Summary, program)
	}
	return nil
}

func missingPlugin(program string) error {
	return fmt.Errorf("its plugin %s is not a program on this machine; install it, or correct handlers.plugins in the policy", program)
}

// askPlugins runs the plugins' checks of their entries. It does so only if
// every other check has passed, since it starts programs.
func (p *planner) askPlugins(ctx context.Context) {
	if len(p.found.problems) > 0 {
		return
	}
	for _, s := range pendingSteps(p.steps) {
		if s.plugin == nil || s.plugin.Check == nil {
			continue
		}
		if _, found := proc.LookPath(s.plugin.Check[0], proc.OnHost); !found {
			p.found.fail(s.origin, 0, false, missingPlugin(s.plugin.Check[0]))
			continue
		}
		e := &executor{target: p.target, origin: s.origin, instance: p.state.Instance, log: p.agent.Output}
		ctx, cancel := p.agent.withTimeout(ctx, Early)
		err := e.exec(ctx, Command{Args: s.plugin.Check, Place: OnHost, Stdin: s.origin.entry})
		cancel()
		if err != nil {
			p.found.fail(s.origin, 0, true, fmt.Errorf("its plugin's check rejects it (%w); correct the entry", err))
		}
	}
}
