//go:build linux

package torture

import (
	"fmt"
	"os"
	"os/exec"
	"syscall"
	"time"
)

// A cost is what one run of the agent took.
type cost struct {
	wall, cpu time.Duration
	peak      int64 // resident bytes
}

func (c cost) String() string {
	return fmt.Sprintf("%.2f s (%.2f s of CPU), %d MB", c.wall.Seconds(), c.cpu.Seconds(), c.peak/1e6)
}

// measure runs a command and writes its cost to a file. It is a process of its
// own because a child's peak memory starts at its parent's.
func measure(report string, args []string) int {
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	start := time.Now()
	if err := cmd.Run(); cmd.ProcessState == nil {
		panic(err)
	}
	s := cmd.ProcessState
	text := fmt.Sprintf("%d %d %d", time.Since(start), s.UserTime()+s.SystemTime(), s.SysUsage().(*syscall.Rusage).Maxrss<<10)
	if err := os.WriteFile(report, []byte(text), 0o600); err != nil {
		panic(err)
	}
	return s.ExitCode()
}

// measured prepares a run whose cost [machine.cost] will return.
func (m *machine) measured(args ...string) *process {
	self, err := os.Executable()
	must(m.t, err)
	m.wrapper, m.env = []string{self, m.dir + "/cost"}, []string{roleVar + "=measure", "GORACE=atexit_sleep_ms=0"}
	return m.command(args...)
}

func (m *machine) cost() (c cost) {
	_, err := fmt.Sscan(m.read("../cost"), &c.wall, &c.cpu, &c.peak)
	must(m.t, err)
	return c
}
