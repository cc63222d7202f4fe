//go:build linux

package boot

import (
	"bytes"

	"github.com/textaragent/textar-agent/internal/text/savedtext"
)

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
	return "the user-data is " + what + " and not a signed bundle, so it is ignored" + remedy
}

// explainForeign says why there is nothing to do although there is user-data.
// Beside cloud-init that is no surprise, since it may be meant for cloud-init.
func (b *Boot) explainForeign() {
	switch {
	case b.foreign == "" || b.besideCloudInit() && cloudInitSettings(b.rootFS()).userData:
	case b.DryRun || b.Announce == nil:
		b.warn(b.foreign)
	default:
		b.Warnings = append(b.Warnings, b.foreign)
		b.announce(b.foreign)
	}
}
