//go:build linux

package boot

import (
	"cmp"
	"context"
	"slices"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/boot/instance"
	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/boot/setup"
	"github.com/textaragent/textar-agent/internal/text/platform"
)

// A session is one process's share of a boot.
type session struct {
	*Boot
	store           *store
	sources         *sources
	warnings        *warnings
	identity        platform.Identity
	besideCloudInit bool

	// accepted says that the agent has taken the last run that was tried, and so
	// records its result.
	accepted bool

	// up says that the machine has booted, and that this is a command. prune is that command's flag.
	up, prune bool
	// unlock is set while this process has the turn to update the machine.
	unlock func()
}

func (b *Boot) start(dryRun bool) (*session, error) {
	store, err := openStore(&b.Agent, dryRun)
	if err != nil {
		return nil, err
	}
	s := &session{Boot: b, store: store, warnings: &warnings{tell: b.Warn}, identity: b.Machine.Identity(), besideCloudInit: CloudInitActive(store.root.FS())}
	s.sources = &sources{machine: b.Machine, policy: b.Agent.Policy, live: store.root.Live(), shortTimeout: b.ShortTimeout, warnings: s.warnings}
	b.Machine.Downloaded = func(version string) { s.sources.version = version }
	return s, nil
}

func (s *session) close() {
	if s.unlock != nil {
		s.unlock()
	}
	s.store.root.Close()
}

func (s *session) known() instance.Known {
	return instance.Known{Identity: s.identity, State: s.store.state, Stored: s.store.stored, ApplyUpdates: s.Agent.Policy.Boot.ApplyUpdates}
}

// decide puts the decision's questions to the sources, until it is made.
func (s *session) decide(ctx context.Context, answers *instance.Answers) instance.Decision {
	switch stored := s.store.stored; {
	case stored != nil && cmp.Or(s.BadPolicy, s.NoPolicy) != nil: // trying to run it gives the error
		return instance.Decision{Stored: stored}
	case s.BadPolicy != nil, !s.store.isReadable():
		return instance.Decision{Stored: stored, Err: s.BadPolicy}
	}
	// A mount may have brought in another state since the network stage asked about its bundle.
	if a := answers.Identify; a != nil && (s.store.stored == nil || a.Ref != s.store.stored.Source) {
		answers.Identify, answers.Fetch = nil, nil
	}
	known := s.known()
	for {
		d := instance.Decide(known, *answers)
		switch d.Ask {
		case instance.Decided:
			return d
		case instance.Search:
			answers.Search = s.sources.search(ctx)
		case instance.Identify:
			answers.Identify = s.sources.identify(ctx, known.Stored, answers.Search)
		case instance.Fetch:
			answers.Fetch = s.sources.fetch(ctx, known.Stored, answers.Search)
		default:
			s.answerLocally(d, answers)
		}
	}
}

// answerLocally answers a question that is about bundles, and not for a source.
func (s *session) answerLocally(d instance.Decision, answers *instance.Answers) {
	switch d.Ask {
	case instance.Compare:
		answers.Compare = s.compare(d.Source.Bundle)
	case instance.Recheck:
		answers.StoredIsRefused = new(s.storedIsRefused())
	default:
		answers.Rank = s.ranks(d.Found, s.store.stored)
	}
}

// enter acts on a decision as far as it concerns the instance, and not the bundle.
func (s *session) enter(ctx context.Context, d instance.Decision) {
	s.warnings.add(d.Warnings...)
	if s.BadPolicy != nil {
		s.Announce("without a policy, the platform's network, host name and SSH keys are not set up, the root is not grown, and no bundle runs")
		return
	}
	s.store.enter(ctx, d, s.identity)
	s.store.resign(ctx, d)
}

// mayBeClone reports whether the state was written under another DMI UUID or machine id.
func (s *session) mayBeClone() bool {
	return s.store.state != nil && s.identity.Changed(s.store.state.Setup.Machine, s.identity.OwnID()) ||
		s.store.stored != nil && s.identity.Changed(s.store.stored.UUID, s.identity.UUID)
}

// machine returns what the policy's jobs go by.
func (s *session) machine(d instance.Decision) setup.Machine {
	m := setup.Machine{Policy: s.Agent.Policy, Identity: s.identity, Cleaned: s.store.cleaned, BesideCloudInit: s.besideCloudInit, BeforeDaemon: s.Postpone != nil, Up: s.up}
	if s.store.isReadable() && s.BadPolicy == nil {
		m.State = s.store.state
		m.Provisioned = d.Stored != nil && !m.State.Setup.First && s.store.hasWritten(*d.Stored)
	}
	m.Describe = s.sources.describer(m)
	return m
}

// warnings collects a boot's own warnings, which `status` shows too.
type warnings struct {
	tell func(message string)
	list []string
}

// add tells each warning once.
func (w *warnings) add(messages ...string) {
	for _, message := range messages {
		if !slices.Contains(w.list, message) {
			w.keep(message)
			w.tell(message)
		}
	}
}

// keep is for warnings that have been told already.
func (w *warnings) keep(messages ...string) { w.list = append(w.list, messages...) }

func (w *warnings) all() []string { return w.list }
