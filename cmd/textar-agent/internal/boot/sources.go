//go:build linux

package boot

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/boot/instance"
	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/boot/setup"
	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source"
	"github.com/textaragent/textar-agent/internal/fetch"
	"github.com/textaragent/textar-agent/internal/format/envelope"
	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/internal/text/vars"
	"github.com/textaragent/textar-agent/policy"
)

// sources answers the questions of a decision, and describes the platform.
type sources struct {
	machine      *source.Machine
	policy       *policy.Policy
	live         bool
	shortTimeout time.Duration
	warnings     *warnings
	// early says that the machine's real network is not up yet.
	early bool

	// seen is the answer that a poll does not need again, and version that of the last download.
	seen    state.Offer
	version string
	// own is the stored bundle's source, once it has been found.
	own source.Source
	// description holds the described parts of the platform's data, and describeErr is why it has no more.
	description setup.Description
	described   source.Parts
	describeErr error
	// values holds the platform's answer for each name that it was asked for.
	values map[string]vars.Given
	// mayBringUpCards says that a temporary network may be used before the real one is up.
	mayBringUpCards bool
}

func answerOf(src source.Source) *instance.Answer {
	return &instance.Answer{Name: src.Name(), Ref: src.Ref(), Local: !src.Network()}
}

// search returns the first source's bundle or, with none, the first instance id.
// A source that fails ends the search: going on would give the first boot to a
// bundle of lower rank.
func (s *sources) search(ctx context.Context) *instance.Answer {
	ctx, cancel := context.WithTimeout(ctx, s.policy.Boot.Timeout)
	defer cancel()
	var first source.Source
	var foreign string
	var passed []string
	for src := range s.machine.Present(ctx, s.policy.Boot.Sources) {
		a := s.userData(ctx, src)
		switch {
		case errors.Is(a.Err, source.ErrNotPresent):
			passed = append(passed, fmt.Sprintf("%s: %v", a.Name, a.Err))
			continue
		case a.Err != nil:
			return &instance.Answer{Warnings: passed, Err: fmt.Errorf("%s: %w", a.Name, s.explainUnreachable(a.Err))}
		case a.Bundle == nil:
			first, foreign = cmp.Or(first, src), cmp.Or(foreign, a.Foreign)
			continue
		}
		id, err := src.InstanceID(ctx)
		if err != nil {
			return &instance.Answer{Warnings: passed, Err: fmt.Errorf("%s: read the instance id: %w", a.Name, err)}
		}
		a.Instance, a.Warnings = id, passed
		return a
	}
	// If time ran out, sources may have gone unseen.
	if err := context.Cause(ctx); err != nil || first == nil {
		return &instance.Answer{Warnings: passed, Err: err}
	}
	ctx, cancel = s.withShortTimeout(ctx)
	defer cancel()
	a := answerOf(first)
	a.Instance, _ = first.InstanceID(ctx) // there is no bundle either way
	a.Foreign, a.Warnings = foreign, passed
	return a
}

// pollTries is how often a poll asks a source that is down. The next poll is not far off.
const pollTries = 3

// poll returns the bundle of the first source of updates that has one. If a web server says that
// its answer is still the one seen, the result has that Offer and no Bundle.
func (s *sources) poll(ctx context.Context, seen state.Offer) *instance.Answer {
	ctx, cancel := context.WithTimeout(ctx, s.policy.Boot.Timeout)
	defer cancel()
	listed := s.policy.Updates.Sources
	if listed == nil {
		listed = s.policy.Boot.Sources
	}
	machine := *s.machine
	machine.NoWait, machine.Tries, machine.Version, s.seen = true, pollTries, seen.Version, seen
	none := &instance.Answer{}
	for src := range machine.Present(ctx, listed) {
		a := s.userData(ctx, src)
		a.OnlyUpdates = s.policy.Updates.Sources != nil && !machine.Lists(s.policy.Boot.Sources, a.Ref)
		switch {
		case errors.Is(a.Err, source.ErrNotPresent):
		case a.Err != nil:
			a.Err = fmt.Errorf("%s: %w", a.Name, a.Err)
			return a
		case a.Digest != "":
			return a
		case a.Foreign != "" && a.OnlyUpdates:
			// Such a source is there for bundles alone, so this is a broken one.
			a.Err = fmt.Errorf("%s: %w", a.Foreign, errNoBundle)
			return a
		default:
			none = a
		}
	}
	none.Warnings = []string{"no source has a bundle"}
	return none
}

var errNoBundle = errors.New("it is not a bundle")

// identify asks the stored bundle's source which instance this is, unless a search has just done so.
func (s *sources) identify(ctx context.Context, stored *state.Boot, searched *instance.Answer) *instance.Answer {
	if !s.machine.Lists(s.policy.Boot.Sources, stored.Source) {
		return &instance.Answer{Unlisted: true}
	}
	if searched != nil && searched.Ref == stored.Source && searched.Bundle != nil {
		return &instance.Answer{Name: searched.Name, Ref: searched.Ref, Local: searched.Local, Instance: searched.Instance}
	}
	ctx, cancel := s.withShortTimeout(ctx)
	defer cancel()
	a, err := &instance.Answer{}, s.findOwn(ctx, stored)
	if err == nil {
		a = answerOf(s.own)
		a.Instance, err = ask(ctx, s, s.own, s.own.InstanceID)
	}
	if errors.Is(err, source.ErrNotPresent) {
		return &instance.Answer{Absent: true}
	}
	a.Err = err
	return a
}

// fetch asks that source for its bundle, unless a search has just done so. It leaves out one that is stored.
func (s *sources) fetch(ctx context.Context, stored *state.Boot, searched *instance.Answer) *instance.Answer {
	if searched != nil && searched.Ref == stored.Source && searched.Bundle != nil {
		return searched
	}
	ctx, cancel := context.WithTimeout(ctx, s.policy.Boot.Timeout)
	defer cancel()
	if err := s.findOwn(ctx, stored); err != nil {
		return &instance.Answer{Err: err}
	}
	a := s.userData(ctx, s.own)
	if a.Digest == stored.Bundle {
		a.Bundle = nil
	}
	return a
}

func (s *sources) findOwn(ctx context.Context, stored *state.Boot) (err error) {
	if s.own == nil {
		s.own, err = s.machine.Find(ctx, s.policy.Boot.Sources, stored.Source)
	}
	return err
}

func (s *sources) withShortTimeout(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(ctx, min(cmp.Or(s.shortTimeout, 5*time.Second), s.policy.Boot.Timeout))
}

// userData returns an answer with a source's bundle, or with what else its user-data is.
func (s *sources) userData(ctx context.Context, src source.Source) *instance.Answer {
	a := answerOf(src)
	s.version = ""
	data, err := ask(ctx, s, src, src.UserData)
	switch {
	case errors.Is(err, fetch.ErrNotModified):
		a.Offer = s.seen
	case errors.Is(err, source.ErrTooLarge):
		a.Err = fmt.Errorf("%w; raise limits.bundle_size in the policy", err)
	case err != nil || len(data) == 0:
		a.Err = err
	case envelope.Foreign(data, envelope.Options{MaxSize: s.policy.Limits.BundleSize, KeyFiles: s.policy.Decrypt}):
		a.Foreign = a.Name + ": " + describeForeign(data)
	default:
		a.Bundle, a.Offer = data, state.Offer{Digest: state.Digest(data), Version: s.version}
	}
	return a
}

// ask puts a question to a source, if the network is fit for it. With
// [setup.ErrLater], the source was not asked.
func ask[T any](ctx context.Context, s *sources, src source.Source, question func(context.Context) (T, error)) (answer T, err error) {
	switch {
	case !src.Network():
		return question(ctx)
	case s.early && (s.machine.Links == nil || src.Needs() == source.Needs{}):
		return answer, setup.ErrLater
	case !s.live || s.policy.Platform.Network == policy.NetworkImage:
		return question(ctx)
	}
	timeout := carrierWait
	if s.early {
		timeout = earlyCarrierWait
	}
	ctx, cancel := whileWired(ctx, timeout)
	defer cancel()
	answer, err = question(ctx)
	if err != nil && errors.Is(context.Cause(ctx), errNoCarrier) {
		err = errNoCarrier
	}
	return answer, err
}

// explainUnreachable names the setting that would have brought the network up.
func (s *sources) explainUnreachable(err error) error {
	if s.policy.Platform.Network != policy.NetworkImage || !errors.Is(err, syscall.ENETUNREACH) {
		return err
	}
	return fmt.Errorf("%w; if the image does not set up the network, set platform.network to dhcp or platform in the policy", err)
}
