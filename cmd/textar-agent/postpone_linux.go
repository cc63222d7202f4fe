package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/textaragent/textar-agent/internal/host/proc"
	"github.com/textaragent/textar-agent/internal/host/udev"
	"github.com/textaragent/textar-agent/systemd"
)

const (
	// postponedFile makes systemd pass over the second unit, whose file names it too.
	postponedFile = "/run/textar-agent/postponed"
	// The second unit is put off for leastDelay, and then until udev is idle. By that
	// time sshd has started, and a CD drive has appeared.
	leastDelay = 2 * time.Second
)

// postponeSecondUnit lets the machine start without the second unit, and then starts that unit.
func postponeSecondUnit(ctx context.Context) error {
	if errors.Join(os.MkdirAll(filepath.Dir(postponedFile), 0o755), os.WriteFile(postponedFile, nil, 0o644)) != nil {
		return nil // the unit then runs at its usual time
	}
	_ = systemd.Ready() // if this is lost, the boot is only slower
	waiting, cancel := context.WithTimeout(ctx, udev.Timeout)
	defer cancel()
	select {
	case <-waiting.Done():
	case <-time.After(leastDelay):
		_ = udev.Wait(waiting, os.DirFS("/"), func() bool { return false })
	}
	if err := os.Remove(postponedFile); err != nil || ctx.Err() != nil {
		return err
	}
	if _, err := proc.Output(ctx, "systemctl", "start", "--no-block", "--job-mode=fail", systemd.UnitName); err != nil && !systemd.ShuttingDown(ctx) {
		return fmt.Errorf("start %s: %w", systemd.UnitName, err)
	}
	return nil
}
