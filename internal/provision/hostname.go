package provision

import (
	"context"
	"errors"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
)

// MaxHostname is the kernel's limit on the length of a host name.
const MaxHostname = 64

// PrefersFQDN reports whether the host name includes the domain, unless the user says otherwise.
func (d Distro) PrefersFQDN() bool { return d.Family == RedHat }

// Hostname returns the host name that the distribution takes from a name that may have a domain.
func (d Distro) Hostname(name string) string {
	if !d.PrefersFQDN() || len(name) > MaxHostname {
		name, _, _ = strings.Cut(name, ".")
	}
	return name
}

// PlatformHostname is as in [dispatch.Request].
func (r *Root) PlatformHostname() string { return r.req.PlatformHostname() }

// SetHostname returns /etc/hostname, unless that is missing and createFile is false.
// For the running system it also returns one action, which tells the kernel. That
// is in the network stage, so that the first DHCP request has the name.
func SetHostname(root *Root, name string, createFile bool) (effects dispatch.Effects) {
	a := dispatch.Action{
		ID: "hostname", Input: Input(name), Summary: "set the running host name to " + name, Phase: dispatch.Network,
		Run: func(context.Context, *dispatch.Runner) error { return setRunningHostname(name) },
	}
	if createFile || root.Exists("etc/hostname") {
		file := WholeFile("etc/hostname", 0o644, name+"\n")
		effects.Files = append(effects.Files, file)
		if root.Has("NetworkManager") {
			// It sends the name in the file, and starts before the bundle's files are written.
			a.Creates = []string{file.Path}
			a.Run = func(ctx context.Context, r *dispatch.Runner) error {
				return errors.Join(setRunningHostname(name), r.WriteFiles(ctx, file))
			}
		}
	} else {
		a.Frequency = dispatch.PerBoot // nothing else would bring the name back
	}
	if root.Live {
		effects.Actions = append(effects.Actions, a)
	}
	return effects
}
