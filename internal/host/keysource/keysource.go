// Package keysource fetches the secret keys that a policy's decrypt takes from a
// systemd credential or from a command. A key stays in memory. No error holds a
// key, or anything that a command printed.
package keysource

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"sync"
	"time"

	"github.com/textaragent/textar-agent/internal/format/envelope"
	"github.com/textaragent/textar-agent/policy"
)

const (
	defaultTimeout = time.Minute
	firstPause     = 250 * time.Millisecond
	longestPause   = 10 * time.Second
)

// Options adjust how keys are fetched. The zero value gives each source one try of a minute.
type Options struct {
	// Timeout bounds one run of a program.
	Timeout time.Duration
	// RetryFor is how long a command that fails is tried again, as while the network comes up.
	RetryFor time.Duration
	// OnRetry, if set, is told the cause before each pause between tries.
	OnRetry func(cause error)

	// root lets a test keep credentials under a directory of its own.
	root string
}

// Of returns the keys that a policy's sources give, for [envelope.Options].
func Of(p *policy.Policy) iter.Seq2[[]byte, error] {
	if p.FetchKeys != nil {
		return p.FetchKeys
	}
	return Keys(context.Background(), p.KeySources, Options{})
}

// Keys returns a sequence of the sources' keys, and then of an error for each source
// that gave none. A source is asked only when the sequence gets to it.
//
// The sequence may be read again, and remembers every answer, failures too. So all
// the checks of one run agree on whether a bundle opens. Otherwise a bundle could go
// unranked while its key is out of reach, and be applied a moment later.
func Keys(ctx context.Context, sources []policy.KeySource, opt Options) iter.Seq2[[]byte, error] {
	f := &fetcher{opt: opt}
	for _, source := range sources {
		f.answers = append(f.answers, &answer{source: source})
	}
	return func(yield func([]byte, error) bool) {
		f.mu.Lock()
		defer f.mu.Unlock()
		for key := range f.keys(ctx) {
			if !yield(key, nil) {
				return
			}
		}
		for _, a := range f.answers {
			if a.err != nil && !yield(nil, a.err) {
				return
			}
		}
	}
}

type fetcher struct {
	opt     Options
	mu      sync.Mutex
	answers []*answer
	// retryUntil is set by the first pause, so that all readers together wait only once.
	retryUntil time.Time
}

// An answer is what a source has given. Until it is asked, it has no key and no error.
type answer struct {
	source policy.KeySource
	key    []byte
	err    error
}

// mayRecover reports whether another try is worth the wait. A credential needs no
// network, so time does not mend it.
func (a *answer) mayRecover() bool {
	return a.source.Command != nil && errors.Is(a.err, envelope.ErrKeyUnavailable)
}

// keys asks every source once before it asks any again, so that one which is down
// does not hold up the next.
func (f *fetcher) keys(ctx context.Context) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		waiting := f.answers
		for round := 0; ; round++ {
			for _, a := range waiting {
				if a.key == nil && (a.err == nil || round > 0) {
					a.key, a.err = f.fetch(ctx, a.source)
				}
				if a.key != nil && !yield(a.key) {
					return
				}
			}
			waiting = slices.DeleteFunc(slices.Clone(waiting), func(a *answer) bool { return !a.mayRecover() })
			if len(waiting) == 0 || !f.pause(ctx, round, waiting[0].err) {
				return
			}
		}
	}
}

// pause waits after a round of tries, and reports whether there is time for another.
func (f *fetcher) pause(ctx context.Context, round int, cause error) bool {
	if f.retryUntil.IsZero() {
		f.retryUntil = time.Now().Add(f.opt.RetryFor)
	}
	left := time.Until(f.retryUntil)
	if left <= 0 {
		return false
	}
	if f.opt.OnRetry != nil {
		f.opt.OnRetry(cause)
	}
	select {
	case <-ctx.Done():
		return false
	case <-time.After(min(firstPause<<min(round, 10), longestPause, left)):
		return true
	}
}

// A failure is an error of a source that is there, and that may work at another time.
type failure struct{ error }

// fetch asks a source once. The error names a command by its program alone, since
// an argument may be a token.
func (f *fetcher) fetch(ctx context.Context, source policy.KeySource) (key []byte, err error) {
	timeout := cmp.Or(f.opt.Timeout, defaultTimeout)
	ctx, cancel := context.WithTimeoutCause(ctx, timeout, fmt.Errorf("it has not ended within %v", timeout))
	defer cancel()
	var name string
	if len(source.Command) > 0 {
		name = "the command " + source.Command[0]
		key, err = runCommand(ctx, source.Command)
	} else {
		name = "the credential " + source.Credential
		key, err = readCredential(ctx, f.opt.root, source.Credential)
	}
	if err == nil {
		err = envelope.CheckKey(key)
	}
	if _, failed := errors.AsType[failure](err); failed {
		return nil, fmt.Errorf("%w from %s: %w", envelope.ErrKeyUnavailable, name, err)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return key, nil
}
