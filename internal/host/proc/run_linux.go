package proc

import (
	"context"
	"io"
	"os"
	"os/exec"
	"runtime"
	"syscall"
	"time"
)

// grace is how long a process has between SIGTERM and SIGKILL.
const grace = 2 * time.Second

// Run runs the process to its end, or to that of ctx, whose cause it then returns.
func Run(ctx context.Context, spec Spec) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	// Pdeathsig keeps a script from running on beside its own retry after the
	// agent is killed. It fires when the starting thread ends, so keep that thread.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	cmd := &exec.Cmd{
		Path: spec.Path, Args: spec.Args, Env: spec.Env, Dir: spec.Dir,
		SysProcAttr: &syscall.SysProcAttr{Setsid: true, Chroot: spec.Chroot, Pdeathsig: syscall.SIGKILL},
	}

	output, err := newPump(spec.Output)
	if err != nil {
		return err
	}
	defer output.finish(spec.Afterwards)
	cmd.Stdout, cmd.Stderr = output.w, output.w
	if spec.Stdout != nil {
		stdout, err := newPump(spec.Stdout)
		if err != nil {
			return err
		}
		defer stdout.finish(nil)
		cmd.Stdout = stdout.w
	}
	if spec.Stdin != nil {
		r, w, err := os.Pipe()
		if err != nil {
			return err
		}
		defer r.Close()
		defer w.Close()
		cmd.Stdin = r
		go func() {
			_, _ = io.Copy(w, spec.Stdin) // the process need not read it all
			w.Close()
		}()
	}

	if err := cmd.Start(); err != nil {
		return err
	}
	var outcome error
	exited := make(chan struct{})
	go func() {
		defer close(exited)
		outcome = cmd.Wait()
	}()
	select {
	case <-exited:
		return outcome
	case <-ctx.Done():
		killGroup(cmd.Process.Pid, exited)
		return context.Cause(ctx)
	}
}

func killGroup(group int, exited <-chan struct{}) {
	_ = syscall.Kill(-group, syscall.SIGTERM)
	select {
	case <-exited:
		_ = syscall.Kill(-group, syscall.SIGKILL)
	case <-time.After(grace):
		_ = syscall.Kill(-group, syscall.SIGKILL)
		select {
		case <-exited:
		case <-time.After(grace): // stuck in the kernel, which must not hang the boot
		}
	}
}
