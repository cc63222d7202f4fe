//go:build linux

package boot

import (
	"bytes"
	"context"
	"strings"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/boot/instance"
	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source"
	"github.com/textaragent/textar-agent/internal/text/savedtext"
)

const ignored = "so it is ignored"

// describeForeign says what user-data that is not a bundle seems to be, and how
// to make a bundle of it. It quotes none of it, since it may hold secrets.
func describeForeign(data []byte) string {
	const pack = "; make one with: textar-agent pack FILE --key KEY -o user-data"
	head := bytes.ToLower(bytes.TrimSpace(savedtext.UTF8(data[:min(len(data), 256)])))
	what, remedy := "of another kind", pack
	for _, kind := range []struct{ prefix, what, remedy string }{
		{"#cloud-config", "a bare #cloud-config", pack},
		{"#cloud-boothook", "a bare boothook", pack},
		{"#!", "a bare script", pack},
		{"## template:", "a bare template", pack},
		{"content-type:", "a MIME message", pack},
		{"mime-version:", "a MIME message", pack},
		{"\x1f\x8b", "gzip of something else", pack},
		{"#include", "an #include list", "; pack and sign what it points to, and give that, or name its URL in boot.sources"},
	} {
		if bytes.HasPrefix(head, bytes.ToLower([]byte(kind.prefix))) {
			what, remedy = kind.what, kind.remedy
		}
	}
	return "the user-data is " + what + " and not a signed bundle, " + ignored + remedy
}

// explainForeign says why there is no bundle although there is user-data.
// Beside cloud-init that is no surprise, since it may be meant for cloud-init.
func (s *session) explainForeign(ctx context.Context, d instance.Decision) {
	message := d.Source.Foreign
	if message == "" || s.besideCloudInit && cloudInitSettings(s.store.root.FS()).userData {
		return
	}
	if believed := s.Agent.Policy.Platform; d.Source.Local && !s.besideCloudInit {
		want := source.Hostname.If(believed.Hostname) | source.SSHKeys.If(believed.SSHKeys && s.Agent.Policy.Handlers.DefaultUser != "")
		platform, _ := s.machine(d).Describe(ctx, want) // the jobs warn of an error
		taken := map[source.Parts]string{
			source.Hostname:                  " apart from its host name, which platform.hostname takes unsigned",
			source.SSHKeys:                   " apart from its SSH keys, which platform.ssh_keys takes unsigned",
			source.Hostname | source.SSHKeys: " apart from its host name and SSH keys, which platform.hostname and platform.ssh_keys take unsigned",
		}
		message = strings.Replace(message, ignored, ignored+taken[platform.FromUserData&want], 1)
	}
	s.warnings.keep(message)
	s.Announce(message)
}
