// Package udev waits for the devices that udev has yet to set up. Early in a boot,
// a disk or a network card may be missing only because its driver is still loading.
package udev

import (
	"bytes"
	"context"
	"io/fs"
	"os"
	"time"

	"github.com/textaragent/textar-agent/internal/host/proc"
)

// Timeout is how long udev is worth waiting for. It is as long as udevadm settle
// waits, since giving up costs a seed that is not found, or a wrong network.
const Timeout = 2 * time.Minute

const (
	poll = 20 * time.Millisecond
	// startPoll is longer, since each look at a udev that is starting takes a process.
	startPoll = 200 * time.Millisecond
)

// Running reports whether udev runs on the root, or is about to.
func Running(root fs.FS) bool {
	_, err := fs.Stat(root, "run/udev/control")
	return err == nil
}

// Busy reports whether udev has events left to handle.
func Busy(root fs.FS) bool {
	_, err := fs.Stat(root, "run/udev/queue")
	return err == nil
}

// Wait calls done until it returns true or udev is idle. It calls it at least
// once, and once more after udev's last event. It fails only if ctx ends first.
func Wait(ctx context.Context, root fs.FS, done func() bool) error {
	for !done() {
		pause := poll
		if !Busy(root) && starting(ctx, root) {
			pause = startPoll
		} else if !Busy(root) {
			done()
			return nil
		}
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(pause):
		}
	}
	return nil
}

// starting reports whether udev has no queue only because systemd has yet to start
// it, or to tell it of the devices that were there when the kernel started.
func starting(ctx context.Context, root fs.FS) bool {
	if root != os.DirFS("/") || !Running(root) {
		return false
	}
	jobs, _ := proc.Output(ctx, "systemctl", "list-jobs", "--no-legend", "systemd-udevd.service", "systemd-udev-trigger.service")
	if len(bytes.TrimSpace(jobs)) > 0 {
		return true
	}
	// udev answers only after it has queued the events that were sent to it before.
	_, _ = proc.Output(ctx, "udevadm", "control", "--ping")
	return ctx.Err() != nil // an interrupted look proves nothing
}
