package suggest

import (
	"strings"
	"testing"
)

func TestClosest(t *testing.T) {
	names := []string{"apt", "fqdn", "runcmd", "package_update", "package_upgrade"}
	for word, want := range map[string]string{
		"fdqn": "fqdn", "RunCmds": "runcmd", "package_upgade": "package_upgrade", "atp": "apt",
		"rpi": "", "": "", "hostname": "", strings.Repeat("apt", 100): "",
	} {
		if got := Closest(word, names); got != want {
			t.Errorf("Closest(%q) = %q, want %q", word, got, want)
		}
	}
}

func TestMisspells(t *testing.T) {
	for _, c := range []struct {
		word, name string
		want       bool
	}{
		{"onwer", "owner", true}, {"owners", "owner", true}, {"order", "owner", false},
		{"fillname", "filename", true}, {"flname", "filename", true}, {"fname", "filename", false},
	} {
		if got := Misspells(c.word, c.name); got != c.want {
			t.Errorf("Misspells(%q, %q) = %v", c.word, c.name, got)
		}
	}
}
