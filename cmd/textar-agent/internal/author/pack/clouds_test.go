package pack

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/internal/format/envelope"
)

func TestFitAtTheLimit(t *testing.T) {
	for _, tc := range []struct {
		fit  Fit
		want string
	}{
		{Fit{Size: 16384, Text: true}, "fits the user-data of EC2, Oracle, Exoscale, CloudStack, Alibaba, Hetzner, OpenStack, Azure, DigitalOcean, GCE"},
		{Fit{Size: 16385, Text: true}, "too large for the user-data of EC2 (16 KiB)"},
		{Fit{Size: 16385, Text: true, Gzipped: 16384}, "seal --gzip would make it fit EC2"},
		// These fit Hetzner as bytes, but not once they are text.
		{Fit{Size: 30000}, "too large for the user-data of EC2 (16 KiB), Oracle (24 KB), Exoscale (24 KiB), CloudStack (24 KiB), Hetzner (32 KiB)"},
		{Fit{Size: 70000, Text: true, Gzipped: 30000}, "seal --gzip --armor would make it fit DigitalOcean"},
	} {
		if got := tc.fit.Report(); !slices.Contains(got, tc.want) {
			t.Errorf("%+v: got %q, want %q", tc.fit, got, tc.want)
		}
	}
}

func TestGzippedSizeAgreesWithSeal(t *testing.T) {
	data := []byte(strings.Repeat("Xone line of a bundle\n", 20000))
	var sealed bytes.Buffer
	if err := envelope.Seal(&sealed, data, envelope.SealOptions{Gzip: true}); err != nil {
		t.Fatal(err)
	}
	if got := GzippedSize(data); got != int64(sealed.Len()) {
		t.Errorf("got %d, want %d", got, sealed.Len())
	}
}
