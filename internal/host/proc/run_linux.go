package proc

import (
	"context"
	"io"
	"os"
	"os/exec"
	"runtime"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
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
		// Unlike a reader in cmd.Stdin, this pipe does not hold up Wait, which closes it.
		w, err := cmd.StdinPipe()
		if err != nil {
			return err
		}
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

// killGroup asks a process group to end, and then kills what is left of it.
func killGroup(group int, exited <-chan struct{}) {
	for _, signal := range []syscall.Signal{syscall.SIGTERM, syscall.SIGKILL} {
		_ = syscall.Kill(-group, signal)
		select {
		case <-exited:
		case <-time.After(grace): // even a process that is stuck in the kernel must not hang the boot
		}
	}
}

// A pump copies a process's output through a pipe. A file would do without
// one, but `echo > /dev/stderr` would truncate it, and it could not be capped.
type pump struct {
	r, w *os.File
	to   io.Writer
	done chan struct{}
}

// tolerant keeps a failing log from blocking or breaking the process.
type tolerant struct{ w io.Writer }

func (t tolerant) Write(p []byte) (int, error) {
	if t.w != nil {
		_, _ = t.w.Write(p)
	}
	return len(p), nil
}

func newPump(to io.Writer) (*pump, error) {
	r, w, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	p := &pump{r: r, w: w, to: tolerant{to}, done: make(chan struct{})}
	go func() {
		defer close(p.done)
		_, _ = io.Copy(p.to, r) // ends at the pipe's end, or at finish's deadline
	}()
	return p, nil
}

// finish takes what is in the pipe once the process has ended. If something in
// the background still holds the pipe, a cat process takes over its other end:
// otherwise the next write after the agent's exit would kill the writer.
func (p *pump) finish(afterwards *os.File) {
	p.w.Close()
	_ = p.r.SetReadDeadline(time.Now())
	<-p.done
	_ = p.r.SetReadDeadline(time.Time{})

	held, pending := false, 0
	if conn, err := p.r.SyscallConn(); err == nil {
		_ = conn.Control(func(fd uintptr) {
			fds := []unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}
			_, _ = unix.Poll(fds, 0)
			held = fds[0].Revents&unix.POLLHUP == 0
			pending, _ = unix.IoctlGetInt(int(fd), unix.TIOCINQ)
		})
	}
	_, _ = io.CopyN(p.to, p.r, int64(pending))
	if !held {
		p.r.Close()
		return
	}

	cat := exec.Command("/bin/cat")
	cat.Stdin, cat.Dir, cat.Env = p.r, "/", []string{}
	cat.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if afterwards != nil {
		cat.Stdout = afterwards
	}
	err := cat.Start()
	go func() {
		if err == nil {
			_ = cat.Wait()
		} else {
			_, _ = io.Copy(io.Discard, p.r)
		}
		p.r.Close()
	}()
}
