//go:build linux

package boot

import (
	"context"
	"time"

	"github.com/textaragent/textar-agent/internal/host/keysource"
)

// laterKeyWait is how long a boot with a stored bundle waits for a key. It allows for
// the network to come up, and logins to a working machine should wait no longer.
const laterKeyWait = time.Minute

// fetchKeysBy says how this process asks the policy's key sources, should a sealed
// bundle need one.
func (s *session) fetchKeysBy(ctx context.Context, opt keysource.Options) {
	if pol := s.Agent.Policy; len(pol.KeySources) > 0 {
		pol.FetchKeys = keysource.Keys(ctx, pol.KeySources, opt)
	}
}

// keyRetries returns the options for the main part of a boot. That does not wait for
// the network, so a command which needs it is tried again, as a source of user-data is.
func (s *session) keyRetries() keysource.Options {
	opt := keysource.Options{RetryFor: s.Agent.Policy.Boot.Timeout}
	if s.store.stored != nil {
		opt.RetryFor = min(opt.RetryFor, laterKeyWait)
	}
	if log := s.Machine.Log; log != nil {
		opt.OnRetry = func(cause error) { log("trying again, since %v", cause) }
	}
	return opt
}
