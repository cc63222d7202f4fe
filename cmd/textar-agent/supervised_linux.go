package main

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/boot"
	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/display"
	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/text/safetext"
	"github.com/textaragent/textar-agent/systemd"
)

// allowance is the time that systemd is asked to give each part of a boot before
// readiness, on top of any wait of which the agent knows the end.
const allowance = 5 * time.Minute

// A supervised boot reports to systemd. Only its failure, and what it announces, goes to the console.
// A report that is lost is no reason to stop, so their errors are dropped.
type supervised struct {
	source string
	line   statusLine
}

// A statusLine is what `systemctl status` shows. It changes once a second at most,
// since systemd tells all of its listeners of each change, which slows a boot.
type statusLine struct {
	mu    sync.Mutex
	text  string
	timer *time.Timer
}

// set shows a text within a second. Progress also earns the boot more time.
func (l *statusLine) set(text string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.text = text
	if l.timer == nil {
		l.timer = time.AfterFunc(time.Second, func() {
			l.flush()
			_ = systemd.ExtendTimeout(allowance)
		})
	}
}

func (l *statusLine) flush() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.timer = nil
	_ = systemd.Status(safetext.Escape(l.text))
}

// logToJournal sends a boot's messages to the journal, and so keeps them off the console.
func logToJournal(b *boot.Boot) *supervised {
	s := &supervised{}
	b.Warn = func(message string) { s.log(systemd.Warning, message, map[string]string{}) }
	b.Machine.Log = func(format string, args ...any) { s.status(fmt.Sprintf(format, args...), map[string]string{}) }
	b.Agent.Accepted, b.Agent.Notify = s.accepted, s.step
	return s
}

func superviseBoot(b *boot.Boot) *supervised {
	s := logToJournal(b)
	b.Hooks.Ready = func() { _ = systemd.Ready() }
	s.line.set("looking for user-data")
	if online := b.Online; online != nil {
		b.Online = func(ctx context.Context, reconfigured bool) error {
			s.line.set("waiting for the network")
			return online(ctx, reconfigured)
		}
	}
	// A clone may search twice.
	_ = systemd.ExtendTimeout(2*b.Agent.Policy.Boot.Timeout + allowance)
	return s
}

func (s *supervised) log(priority systemd.Priority, message string, fields map[string]string) {
	if s.source != "" {
		fields["TEXTAR_SOURCE"] = s.source
	}
	_ = systemd.Log(priority, safetext.Escape(message), fields)
}

func (s *supervised) status(message string, fields map[string]string) {
	s.line.set(message)
	s.log(systemd.Info, message, fields)
}

func (s *supervised) accepted(plan *dispatch.Plan) error {
	if display.HasBundle(plan) {
		s.source = safetext.Escape(plan.Bundle)
		signers, message := strings.Join(plan.Signers, ","), "accepted the bundle from "+plan.Bundle
		if signers != "" {
			message += ", signed by " + signers
		}
		s.status(message, map[string]string{"TEXTAR_SIGNERS": signers})
	}
	for _, w := range plan.Warnings {
		s.log(systemd.Warning, w.String(), map[string]string{"TEXTAR_FILENAME": safetext.Escape(w.Entry)})
	}
	return nil
}

func (s *supervised) step(step dispatch.Step) {
	name := strings.TrimPrefix(step.Entry+": "+step.Summary, ": ")
	fields := map[string]string{"TEXTAR_FILENAME": safetext.Escape(step.Entry), "TEXTAR_TYPE": safetext.Escape(step.Type), "TEXTAR_STATUS": string(step.Status)}
	if step.Status == dispatch.Running {
		s.status(name, fields)
		return
	}
	if step.Job && step.Status == dispatch.Failed {
		s.log(systemd.Warning, name+": "+step.Error, fields)
	}
	s.log(systemd.Info, fmt.Sprintf("%s: %s after %.2f s", name, step.Status, step.Seconds), fields)
}

func (s *supervised) conclude(plan *dispatch.Plan, err error) {
	result, detail := "nothing to do", "no source has a bundle"
	switch {
	case errors.Is(err, dispatch.ErrRebooting):
		result, detail = "interrupted", "the next boot goes on"
	case err != nil:
		result = outcomeOf("", classify(err)).Result
		detail, _, _ = strings.Cut(err.Error(), "\n")
	case display.HasBundle(plan):
		result, detail = "done", display.Tally(plan, true)
	}
	s.status(result+": "+detail, map[string]string{"TEXTAR_RESULT": result})
	s.line.flush()
	if err == nil || result == "interrupted" {
		_ = systemd.Ready()
	}
}
