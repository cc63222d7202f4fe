//go:build linux

// Usage: committer DIR COMMAND...
//
// Committer runs a command, and has the filesystem commit its journal whenever
// the command renames something into DIR. Left alone, a filesystem commits all
// of a quick run's renames together. On a real machine, any other program's
// fsync may come between two of them.
package main

import (
	"log"
	"os"
	"os/exec"
	"runtime"

	"golang.org/x/sys/unix"
)

func main() {
	dir, err := os.Open(os.Args[1])
	must(err)
	events, err := unix.InotifyInit1(unix.IN_CLOEXEC)
	must(err)
	_, err = unix.InotifyAddWatch(events, dir.Name(), unix.IN_MOVED_TO)
	must(err)
	cmd := exec.Command(os.Args[2], os.Args[3:]...)
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	must(cmd.Start())
	go func() {
		// A real-time thread takes the guest's one processor as soon as it wakes.
		runtime.LockOSThread()
		must(unix.SchedSetAttr(0, &unix.SchedAttr{Policy: unix.SCHED_FIFO, Priority: 1, Flags: unix.SCHED_FLAG_RESET_ON_FORK}, 0))
		for buf := make([]byte, 1<<16); ; {
			if _, err := unix.Read(events, buf); err == nil {
				_ = unix.Kill(cmd.Process.Pid, unix.SIGSTOP) // it may have ended
				must(dir.Sync())
				_ = unix.Kill(cmd.Process.Pid, unix.SIGCONT)
			}
		}
	}()
	must(cmd.Wait())
}

func must(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
