//go:build linux

package dispatch

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/user"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/internal/host/proc"
	"github.com/textaragent/textar-agent/internal/text/facts"
	"github.com/textaragent/textar-agent/internal/text/vars"
)

// errScriptsSkipped ends an action that needs one of the bundle's own commands.
var errScriptsSkipped = errors.New("scripts are skipped")

// An executor starts the commands of one entry.
type executor struct {
	target   *target
	origin   *origin
	instance string
	log      io.Writer

	// These are unset for a plugin's check.
	logFile *os.File
	scratch *scratch
}

func (e *executor) exec(ctx context.Context, c Command) error {
	t := e.target
	if c.Place == AsScript && t.scripts == ScriptsSkip {
		return errScriptsSkipped
	}
	args, err := c.start()
	if err != nil {
		return err
	}
	spec := proc.Spec{Args: args, Dir: t.root.Path(), Output: e.log, Stdout: c.Stdout, Afterwards: e.logFile}
	executable, root := proc.OnHost, t.root.Path()
	if t.chroots(c.Place) {
		spec.Chroot, spec.Dir, executable, root = root, "/", proc.In(t.root.FS()), "/"
	} else if !t.root.Exists() {
		spec.Dir = "/"
	}
	spec.Env = slices.Concat(e.environment(root), facts.Environment(t.facts), vars.Environment(e.origin.values.of(e.origin)), c.Env)
	var found bool
	if spec.Path, found = proc.LookPath(args[0], executable); !found {
		return fmt.Errorf("%.200s is not installed", args[0])
	}
	if c.Stdin != nil {
		spec.Stdin = c.Stdin.Open()
	}
	if c.Script == nil {
		if err := proc.Run(ctx, spec); err != nil {
			return fmt.Errorf("%s: %w", filepath.Base(args[0]), err)
		}
		return nil
	}

	script, remove, err := e.scratch.put(spec.Chroot != "", path.Base(e.origin.entry.Name), c.Script)
	if err != nil {
		return fmt.Errorf("write the script to a temporary file: %w", err)
	}
	defer remove()
	if helpers := e.helpersOf(c.Script); c.Place == AsScript && len(helpers) > 0 {
		dir, err := e.provide(helpers, spec.Chroot, script)
		if err != nil {
			return fmt.Errorf("provide the programs that the script calls: %w", err)
		}
		spec.Env[slices.Index(spec.Env, "PATH="+proc.SearchPath)] += ":" + dir
	}
	spec.Args = append(spec.Args, script)
	return proc.Run(ctx, spec)
}

// environment is all that a command is given. root is as the command sees it.
func (e *executor) environment(root string) []string {
	name, home := "root", "/root"
	if !e.target.privileged {
		name, home = os.Getenv("USER"), os.Getenv("HOME")
		if u, err := user.Current(); err == nil {
			name, home = u.Username, u.HomeDir
		}
	}
	var signers []string
	for _, key := range e.origin.grant.Signers() {
		signers = append(signers, e.target.agent.Policy.KeyName(key))
	}
	return []string{
		"PATH=" + proc.SearchPath, "HOME=" + home, "USER=" + name, "LOGNAME=" + name, "LANG=C.UTF-8",
		"INSTANCE_ID=" + facts.SafeForm(e.instance), "TEXTAR_ROOT=" + root, "TEXTAR_FILENAME=" + e.origin.entry.Name,
		"TEXTAR_TYPE=" + string(e.origin.entry.Type), "TEXTAR_SIGNERS=" + strings.Join(signers, ","),
	}
}
