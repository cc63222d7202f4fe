package module

import (
	"cmp"
	"time"

	"github.com/textaragent/textar-agent/internal/fetch"
	"github.com/textaragent/textar-agent/internal/provision"
)

// Services says how actions reach other machines. Tests put their own servers here.
type Services struct {
	// Launchpad is the address of Launchpad's API, and PPAs that of its archives.
	Launchpad, PPAs string
	// Keyserver is the one to ask where the document names none.
	Keyserver string
	// GitHub and LaunchpadKeys are the hosts that list people's SSH keys, over HTTPS.
	GitHub, LaunchpadKeys string
	// Pause gives the wait after the nth failed try, from 1.
	Pause func(n int) time.Duration
}

// PublicServices returns the real services.
func PublicServices() Services {
	return Services{
		Launchpad: "https://api.launchpad.net/1.0", PPAs: "https://ppa.launchpadcontent.net", Keyserver: "https://keyserver.ubuntu.com",
		GitHub: "github.com", LaunchpadKeys: "launchpad.net",
		Pause: func(n int) time.Duration { return min(time.Second<<min(n, 5), 30*time.Second) },
	}
}

// NetworkTries is how often a download or an index update is tried, which
// spreads it over about a minute.
const NetworkTries = 6

// Download fetches a URL for an action, and notes each retry in the log. The URL
// is a bundle's text, so messages show only its host.
func (s Services) Download(t provision.Tools, url string, opt fetch.Options) ([]byte, error) {
	opt.Tries, opt.HidePath = cmp.Or(opt.Tries, NetworkTries), true
	if opt.Backoff == nil {
		opt.Backoff = s.Pause
	}
	opt.OnRetry = func(cause error, wait time.Duration) {
		t.Logf("%s: %v; trying again in %v", opt.Name(url), cause, wait)
	}
	return fetch.Get(t.Ctx, url, opt)
}
