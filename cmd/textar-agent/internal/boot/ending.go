//go:build linux

package boot

import (
	"context"
	"errors"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/boot/instance"
	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/boot/setup"
	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/policy"
)

// An ending tells the console, systemd and the platform that the machine is ready
// for logins, or that it will not become so.
type ending struct {
	session *session
	// first and provisioned are as they were before the run.
	first, provisioned bool
	madeHostKeys       bool
	finished           bool
	// reported gives the outcome of the report to the platform, once that has begun.
	reported chan error
}

func (s *session) newEnding(d instance.Decision) *ending {
	m := s.machine(d)
	return &ending{session: s, first: m.State != nil && m.State.Setup.First, provisioned: m.Provisioned}
}

// finish reports the failure or, with none, that the machine is ready. Only the first call counts.
func (e *ending) finish(ctx context.Context, failure error) {
	s := e.session
	if e.finished || errors.Is(failure, dispatch.ErrRebooting) {
		return
	}
	e.finished = true
	_ = s.store.root.Reopen() // the bundle may have made the root
	settings := s.Agent.Policy.Boot
	if e.madeHostKeys || e.first && !s.besideCloudInit && settings.HostKeys != policy.HostKeysKeep {
		for _, line := range setup.Fingerprints(s.store.root.FS()) {
			s.Announce(line)
		}
	}
	if failure == nil && s.Hooks.Ready != nil {
		s.Hooks.Ready()
	}

	// A machine that has been provisioned must not be marked as failed for a later boot.
	if !s.sources.live && !s.reportAnywhere || s.besideCloudInit || s.BadPolicy != nil || failure != nil && e.provisioned {
		return
	}
	timeout := settings.Timeout
	if !e.first || failure != nil {
		timeout = min(timeout, platformWait)
	}
	// The network may not be up yet, and logins need not wait.
	e.reported = make(chan error, 1)
	go func() {
		ctx, cancel := context.WithTimeout(ctx, timeout)
		defer cancel()
		e.reported <- s.Machine.Report(ctx, settings.Sources, failure)
	}()
}

// wait waits for the report to the platform.
func (e *ending) wait() {
	if e.reported == nil {
		return
	}
	if err := <-e.reported; err != nil {
		e.session.Warn(err.Error())
	}
}
