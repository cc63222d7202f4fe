//go:build linux

package boot

import (
	"net"
	"testing"
)

func TestUnplugged(t *testing.T) {
	down, noCarrier, working := net.Interface{Name: "a"}, net.Interface{Name: "b", Flags: net.FlagUp}, net.Interface{Name: "c", Flags: net.FlagUp | net.FlagRunning}
	for _, tt := range []struct {
		cards []net.Interface
		want  bool
	}{
		{[]net.Interface{down}, false}, // the daemon may be about to bring it up
		{[]net.Interface{down, noCarrier}, true},
		{[]net.Interface{noCarrier, working}, false},
	} {
		if got := unplugged(tt.cards); got != tt.want {
			t.Errorf("%v: got %v", tt.cards, got)
		}
	}
}
