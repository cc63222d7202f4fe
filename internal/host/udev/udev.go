// Package udev waits for the devices that udev has yet to set up. Early in a boot,
// a disk or a network card may be missing only because its driver is still loading.
package udev

import (
	"bytes"
	"context"
	"io/fs"
	"time"

	"github.com/textaragent/textar-agent/internal/host/proc"
)

const poll = 20 * time.Millisecond

// Running reports whether udev runs on the root.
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
	for {
		busy := Busy(root)
		if done() || !busy {
			return nil
		}
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(poll):
		}
	}
}

// Settle waits until the running system's udev is idle, for at most udevadm's two
// minutes. It starts a process, but unlike [Wait] it is not misled by a udev that
// has only just started and has no queue yet.
func Settle(ctx context.Context) error {
	return proc.RunTool(ctx, proc.Tool{Args: []string{"udevadm", "settle"}})
}

// Pending reports whether udev may yet rename the named network card. Such a card
// must stay down, because one that is up cannot be renamed.
func Pending(root fs.FS, card string) bool {
	if !Busy(root) {
		return false
	}
	index, _ := fs.ReadFile(root, "sys/class/net/"+card+"/ifindex")
	record, err := fs.ReadFile(root, "run/udev/data/n"+string(bytes.TrimSpace(index)))
	return err != nil || bytes.Contains(record, []byte("ID_RENAMING=1")) || bytes.Contains(record, []byte("ID_PROCESSING=1"))
}
