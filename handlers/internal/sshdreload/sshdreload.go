// Package sshdreload has a running sshd follow what an update or a rollback does to its
// files. Otherwise a mistake would pass the update's health check, and show only at the next boot.
package sshdreload

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/internal/sshsocket"
	"github.com/textaragent/textar-agent/internal/host/sshd"
	"github.com/textaragent/textar-agent/internal/provision"
)

// Register has r watch sshd's settings and host keys.
func Register(r *dispatch.Registry) {
	isSSHDs := func(name string) bool {
		return strings.HasPrefix(name, sshd.MainFile) || strings.HasPrefix(name, "etc/ssh/ssh_host_")
	}
	r.Watch("sshd", isSSHDs, dispatch.HandlerFunc(plan))
}

func plan(_ context.Context, req *dispatch.Request) (effects dispatch.Effects, _ error) {
	if !req.Updating || !provision.NewRoot(req).BootedWithSystemd() {
		return effects, nil
	}
	a := dispatch.Action{
		ID: "follow sshd", Input: []byte{}, Phase: dispatch.Files, Summary: "test sshd's settings and reload it, if it is running",
		Run: provision.WithTools(reload),
	}
	for _, part := range req.Parts {
		before, _ := fs.ReadFile(req.Root, part.Watched.Path) // a missing file is as good as an empty one
		after, _ := req.ReadFile(part.Watched.Path)
		a.Drifted = a.Drifted || string(before) != string(after)
	}
	effects.Actions = []dispatch.Action{a}
	return effects, nil
}

func reload(t provision.Tools) error {
	// The settings that are now replaced may have kept it from starting.
	var errs error
	for _, unit := range []string{"ssh.socket", "ssh.service", "sshd.service"} {
		if t.Run("systemctl", "is-failed", "--quiet", unit) == nil {
			errs = errors.Join(errs, t.RunAll(
				[]string{"systemctl", "reset-failed", unit},
				[]string{"systemctl", "--job-mode=ignore-dependencies", "start", unit},
			))
		}
	}
	if errs != nil {
		return errs
	}
	// sshd ends if it is told to read settings that are wrong. The test needs a directory that only a running sshd has.
	if provision.SSHDUnit(t.Root()) != "" {
		if err := t.Run("sshd", "-t"); err != nil {
			return fmt.Errorf("sshd rejects its settings, so it goes on with the old ones: %w", err)
		}
	}
	if sshd.SocketEnabled(t.Root()) {
		return sshsocket.Restart(t)
	}
	return provision.ReloadSSHD(t)
}
