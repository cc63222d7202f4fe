package dispatch

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"

	"github.com/bmatcuk/doublestar/v4"
)

// Phase names the stage of a run in which an action happens.
type Phase string

// The phases, in order. An [Action] with none is Late. At boot, logins wait
// for the first three, so an action there has two minutes at most.
const (
	Network Phase = "network" // at boot, before the network is up if the bundle can be had by then
	Early   Phase = "early"   // before the main transaction; for disks and accounts
	Files   Phase = "files"   // the main transaction, and then what must be in effect before any login
	Late    Phase = "late"    // at boot, once the network is up
	Final   Phase = "final"   // after every late action; for powering off
)

// phases lists the phases in the order of a run.
var phases = []Phase{Network, Early, Files, Late, Final}

// order returns the phase's place in a run, or -1 if there is no such phase.
func (p Phase) order() int { return slices.Index(phases, p) }

// Frequency says how often an action runs.
type Frequency string

// The frequencies. An [Action] with none is PerInstance.
const (
	PerInstance Frequency = "per-instance" // once an instance; with no instance id, once a state directory
	PerBoot     Frequency = "per-boot"     // at every boot and every explicit run
	PerOnce     Frequency = "per-once"     // once a state directory, whatever the instance
)

// An Action is something to run. Exactly one of Command, Run and Files is set.
type Action struct {
	// ID tells the action from the others of its entry, such as "runcmd". It
	// is stored in the state, so it must not change between releases.
	ID string
	// Input is whatever decides what the action does; nil stands for the
	// entry's type and content. Only a digest is stored. A once-only action
	// runs once for each Input. If it has both Run and an Input, it is taken
	// to put something in a state, and so runs whenever Input differs from the last.
	Input []byte
	// Drifted says that what a once-only action brought about no longer holds,
	// as when its entry's files have to be written again. It then runs again.
	Drifted bool
	// WhenChanged is a glob of paths relative to the root, as in a policy. A once-only action
	// of the [Late] stage runs again whenever a run changes a path that matches.
	WhenChanged string
	// Summary says what it does, for the plan: "install 3 packages". It must
	// hold nothing secret.
	Summary   string
	Phase     Phase
	Frequency Frequency
	// Part and Line are as in [File].
	Part, Line int

	// Command is run as by [Runner.Exec]. Planning checks that it can start.
	Command *Command
	// Run does the work in Go. The context ends at the policy's timeout.
	Run func(ctx context.Context, r *Runner) error
	// Files are checked at planning, and committed here as a transaction of
	// their own. Like all files they are brought into line by every run that
	// writes files, so Frequency does not apply.
	Files []File

	// Needs lists the programs that Run starts [InRoot], for planning to look
	// for. A name with no slash is searched on the fixed PATH.
	Needs []string
	// Installs says that the action may add programs to the root, so that
	// planning only warns of one that a later action lacks.
	Installs bool
	// Users and Groups list the accounts that an early action makes, so that
	// planning accepts them as owners.
	Users, Groups []string
	// Creates lists the paths that the entry tells the action to make, such as
	// a swap file. They are relative to the root, and pass the checks of a [File].
	Creates []string
	// Mounts lists the directories that the action mounts something over. They
	// pass the same checks. Planning takes them as empty, and the files that go
	// there are checked again once the mount is there.
	Mounts []string
	// Forecast says what the action is expected to make of the files that decide
	// who can log in, such as etc/passwd. Only Path and Edit count. Nothing is
	// written: it informs [Request.Forecast] and the plan's account of logins.
	Forecast []File
}

func (a *Action) validate() error {
	kinds := 0
	for _, set := range []bool{a.Command != nil, a.Run != nil, a.Files != nil} {
		if set {
			kinds++
		}
	}
	switch {
	case kinds != 1:
		return errors.New("needs just one of Command, Run and Files")
	case a.Phase.order() < 0:
		return errors.New("has a wrong Phase")
	case a.Frequency != PerInstance && a.Frequency != PerBoot && a.Frequency != PerOnce:
		return errors.New("has a wrong Frequency")
	case a.WhenChanged != "" && (a.Phase != Late || a.Files != nil || !doublestar.ValidatePattern(a.WhenChanged)):
		return errors.New("has a wrong WhenChanged")
	}
	return nil
}

// ErrRebooting is how an [Action.Run] says that it is done and has asked for a
// reboot. The run stops with this error, and the next one goes on after it.
var ErrRebooting = errors.New("the machine is rebooting")

// Place says where a command runs when the root is not that of the host.
type Place int

// The places.
const (
	AsScript Place = iota // the bundle's own command: where [Agent.Scripts] says
	InRoot                // a tool of the target system: always under chroot
	OnHost                // a plugin: never under chroot
)

// A Command is a process to start, with the fixed environment and the root as
// its working directory. No shell reads Args.
type Command struct {
	// Args is the program and its arguments. A program with no slash is
	// searched on the fixed PATH.
	Args []string
	// Script, in place of Args, is run by the interpreter on its #! line, or
	// else by /bin/sh.
	Script Content
	Place  Place
	// Stdin is the standard input; nil is empty.
	Stdin Content
	// Env holds further NAME=value pairs.
	Env []string
	// Stdout, if set, receives the standard output in place of the log.
	Stdout io.Writer
}

// A Runner serves one [Action.Run], and only until that returns.
type Runner struct {
	root     fs.FS
	instance string
	log      io.Writer
	once     map[string]error
	exec     func(context.Context, Command) error
	write    func(context.Context, []File) error
	remember func(name, value string) error
	warn     func(message string)
	reboots  *bool
}

// Root returns a view of the root as [Request.Root] describes.
func (r *Runner) Root() fs.FS { return r.root }

// InstanceID returns the id of the machine's instance, or "" if it has none.
func (r *Runner) InstanceID() string { return r.instance }

// Log returns where commands' output goes, for the action to add its own.
func (r *Runner) Log() io.Writer { return r.log }

// Warn adds a warning to the run's result. At boot, the status shows it too.
func (r *Runner) Warn(format string, args ...any) { r.warn(fmt.Sprintf(format, args...)) }

// Remember puts a value in the state for [Request.Recall], and returns once it is on the disk.
// A clone of the machine forgets it. All handlers share the names, and the value must not be secret.
func (r *Runner) Remember(name, value string) error { return r.remember(name, value) }

// WillReboot says that the action has asked for a reboot or a power-off, which may come only after the run.
func (r *Runner) WillReboot() { *r.reboots = true }

// Once calls f, unless an action of this run has called Once with the same
// key. Either way it returns the error of the first call.
func (r *Runner) Once(key string, f func() error) error {
	err, called := r.once[key]
	if !called {
		err = f()
		r.once[key] = err
	}
	return err
}

// Exec runs a command to its end. It does not wait for what the command leaves
// in the background, and kills the whole process group when ctx ends. If the
// command fails, the error wraps an [*os/exec.ExitError].
func (r *Runner) Exec(ctx context.Context, c Command) error { return r.exec(ctx, c) }

// WriteFiles commits files whose content planning could not know, as one
// transaction. They pass the same checks as the entry's other files. List their
// paths in [Action.Creates], so that planning checks those.
func (r *Runner) WriteFiles(ctx context.Context, files ...File) error { return r.write(ctx, files) }
