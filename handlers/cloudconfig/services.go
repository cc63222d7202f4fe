package cloudconfig

import (
	"context"
	"time"

	"github.com/textaragent/textar-agent/internal/fetch"
	"github.com/textaragent/textar-agent/internal/provision"
)

// services says how actions reach other machines. Tests put their own servers here.
type services struct {
	// launchpad is the address of Launchpad's API, and ppas that of its archives.
	launchpad, ppas string
	// keyserver is the one to ask where the document names none.
	keyserver string
	// github and launchpadKeys are the hosts that list people's SSH keys, over HTTPS.
	github, launchpadKeys string
	// pause gives the wait after the nth failed try, from 1.
	pause func(n int) time.Duration
}

func publicServices() services {
	return services{
		launchpad: "https://api.launchpad.net/1.0", ppas: "https://ppa.launchpadcontent.net", keyserver: "https://keyserver.ubuntu.com",
		github: "github.com", launchpadKeys: "launchpad.net",
		pause: func(n int) time.Duration { return min(time.Second<<min(n, 5), 30*time.Second) },
	}
}

// networkTries is how often a download or an index update is tried, which
// spreads it over about a minute.
const networkTries = 6

// download fetches a URL for an action, and notes each retry in the log.
func (s services) download(t provision.Tools, url string, opt fetch.Options) ([]byte, error) {
	if opt.Tries == 0 {
		opt.Tries = networkTries
	}
	if opt.Backoff == nil {
		opt.Backoff = s.pause
	}
	opt.OnRetry = func(cause error, wait time.Duration) {
		t.Logf("%s: %v; trying again in %v", fetch.Redact(url), cause, wait)
	}
	return fetch.Get(t.Ctx, url, opt)
}

// sleep waits, unless the action's time runs out first.
func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(d):
		return nil
	}
}
