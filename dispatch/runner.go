package dispatch

import (
	"context"
	"io"
	"io/fs"
)

// A Runner serves one [Action.Run], and only until that returns.
type Runner struct {
	root     fs.FS
	instance string
	log      io.Writer
	once     map[string]error
	exec     func(context.Context, Command) error
	write    func(context.Context, []File) error
}

// Root returns a view of the root as [Request.Root] describes.
func (r *Runner) Root() fs.FS { return r.root }

// InstanceID returns the id of the machine's instance, or "" if it has none.
func (r *Runner) InstanceID() string { return r.instance }

// Log returns where commands' output goes, for the action to add its own.
func (r *Runner) Log() io.Writer { return r.log }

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
