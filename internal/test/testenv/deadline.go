package testenv

import (
	"context"
	"os/exec"
	"testing"
	"time"
)

// deadline is how long a test waits for one thing. It is far more than a busy
// machine needs, so that only a hang reaches it.
const deadline = 3 * time.Minute

// Command is like [exec.Command], but the program is killed if it hangs, or
// outlives the test. It also works in a function that [testing.T.Cleanup] runs.
func Command(t testing.TB, name string, args ...string) *exec.Cmd {
	return CommandWithin(t, deadline, name, args...)
}

// CommandWithin is [Command] for a program that needs a limit of its own.
func CommandWithin(t testing.TB, limit time.Duration, name string, args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(context.Background(), limit)
	t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, name, args...)
	// A child of the program may keep its output open for ever.
	cmd.WaitDelay = time.Minute
	return cmd
}

// Receive returns the next value from a channel, and fails the test if none comes.
func Receive[T any](t testing.TB, from <-chan T) (value T) {
	t.Helper()
	select {
	case value = <-from:
	case <-time.After(deadline):
		t.Fatalf("nothing was received in %v", deadline)
	}
	return value
}
