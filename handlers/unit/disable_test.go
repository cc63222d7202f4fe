//go:build linux

package unit

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/internal/test/agenttest"
	"github.com/textaragent/textar-agent/internal/test/testenv"
)

func systemctlIn(t *testing.T, root string, args ...string) string {
	t.Helper()
	// Its exit code gives a unit's state, so the callers judge by the outcome.
	out, _ := testenv.Command(t, testenv.NeedTool(t, "systemctl"), append([]string{"--root", root}, args...)...).CombinedOutput()
	return strings.TrimSpace(string(out))
}

func emptyEntries(names ...string) (entries []agenttest.Entry) {
	for _, n := range names {
		entries = append(entries, entry(n, ""))
	}
	return entries
}

func TestDisablingMatchesSystemctl(t *testing.T) {
	root := tree{
		vendor + "a.service": wanted, vendor + "b@.service": wanted, vendor + "c.service": wanted,
		etc + "multi-user.target.wants/a.service":   "-> /" + vendor + "a.service",
		etc + "other.target.requires/a.service":     "-> /" + vendor + "a.service",
		etc + "multi-user.target.wants/b@1.service": "-> /" + vendor + "b@.service",
		etc + "multi-user.target.wants/b@2.service": "-> /" + vendor + "b@.service",
		etc + "multi-user.target.wants/c.service":   "-> /" + vendor + "c.service",
	}
	for _, unit := range []string{"a.service", "b@.service", "b@1.service"} {
		a, reference := newAgent(t, root), t.TempDir()
		root.write(t, reference)
		systemctlIn(t, reference, "disable", unit)
		if err := apply(t, a, entry(unit+";enable=no", "")); err != nil {
			t.Fatal(err)
		}
		if got, want := listing(t, a.Root), listing(t, reference); !slices.Equal(got, want) {
			t.Errorf("disabling %s leaves %q, and systemctl leaves %q", unit, got, want)
		}
	}
}

func TestWhatCannotTakeEffectIsWarnedOf(t *testing.T) {
	root := tree{
		vendor + "a.service": wanted, vendor + "multi-user.target.wants/a.service": "-> ../a.service",
		vendor + "static.service": service, vendor + "b.service": wanted, vendor + "t@.service": wanted,
		vendor + "alias.service": "-> b.service", etc + "local.service": "-> /" + vendor + "b.service", vendor + "u@.service": "-> t@.service",
		vendor + "reboot.target": "[Unit]\nDescription=x\n", vendor + "ctrl-alt-del.target": "-> reboot.target",
	}
	for entries, want := range map[string]string{
		"a.service;enable=no":                       "links it as " + vendor + "multi-user.target.wants/a.service",
		"static.service;enable=no":                  "enable=no changes nothing",
		"alias.service;mask=yes":                    "b.service still starts",
		"local.service;mask=yes":                    "b.service still starts",
		"u@1.service;mask=yes":                      "t@1.service still starts",
		"alias.service;mask=yes b.service;mask=yes": "",
		"ctrl-alt-del.target;mask=yes":              "",
		"b.service;enable=no":                       "",
		"static.service;enable=no;start=yes":        "",
	} {
		plan, err := newAgent(t, root).Plan(t.Context(), "b", agenttest.Bundle(t, emptyEntries(strings.Fields(entries)...)...))
		if err != nil {
			t.Fatal(err)
		}
		got := ""
		for _, w := range plan.Warnings {
			if w.Entry != "" {
				got += w.Message
			}
		}
		if !strings.Contains(got, want) || want == "" && got != "" {
			t.Errorf("%s: the warnings are %q, want %q", entries, got, want)
		}
	}
}

// At a machine's first boot, systemd does what preset-all does.
func TestPresetsKeepWhatEntriesSet(t *testing.T) {
	units := tree{
		"usr/bin/systemctl":  "",
		vendor + "a.service": wanted + "Also=a.socket\n", vendor + "a.socket": "[Socket]\nListenStream=1\n[Install]\nWantedBy=sockets.target\n",
		vendor + `b\x2dc.service`: wanted, vendor + "t@.service": wanted + "DefaultInstance=0\n",
	}
	for _, tt := range []struct {
		presets string
		bundles []string
		want    string // pairs of a unit and its state
	}{
		{"", []string{`a.service;enable=no b\x2dc.service;enable=no`}, `a.service disabled a.socket disabled b\x2dc.service disabled`},
		{"disable *", []string{"a.service t@1.service t@2.service"}, "a.service enabled a.socket enabled t@1.service enabled t@2.service enabled t@0.service disabled"},
		{"", []string{"t@0.service;enable=no"}, "t@0.service disabled"},
		{"", []string{"t@1.service t@0.service;enable=no"}, "t@0.service disabled t@1.service enabled"},
		{"", []string{"t@0.service;enable=no t@1.service"}, "t@0.service disabled t@1.service enabled"},
		{"enable t@.service 1 2", []string{"t@1.service;enable=no"}, "t@1.service disabled t@2.service enabled"},
		{"", []string{"a.service;enable=no", "a.service"}, "a.service enabled"},
		{"disable a.*", []string{"a.service", "a.service;enable=no"}, "a.service disabled"},
	} {
		t.Run(fmt.Sprint(tt.presets, tt.bundles), func(t *testing.T) {
			root := maps.Clone(units)
			root["usr/lib/systemd/system-preset/90-vendor.preset"] = tt.presets + "\n"
			a := newAgent(t, root)
			if err := os.Chmod(filepath.Join(a.Root, "usr/bin/systemctl"), 0o755); err != nil {
				t.Fatal(err)
			}
			for _, bundle := range append(tt.bundles, tt.bundles[len(tt.bundles)-1]) {
				if err := apply(t, a, emptyEntries(strings.Fields(bundle)...)...); err != nil {
					t.Fatal(err)
				}
			}
			systemctlIn(t, a.Root, "preset-all")
			for pair := range slices.Chunk(strings.Fields(tt.want), 2) {
				if got := systemctlIn(t, a.Root, "is-enabled", pair[0]); got != pair[1] {
					t.Errorf("%s is %s, want %s", pair[0], got, pair[1])
				}
			}
		})
	}
}

func TestAPolicyWithoutThePresetFileStillAllowsUnits(t *testing.T) {
	a := newAgent(t, tree{"usr/bin/systemctl": "", vendor + "a.service": wanted, "usr/lib/systemd/system-preset/90.preset": "disable *\n"})
	if err := os.Chmod(filepath.Join(a.Root, "usr/bin/systemctl"), 0o755); err != nil {
		t.Fatal(err)
	}
	a.Policy.Files.Allow = []string{"etc/systemd/system/**"}
	plan, err := a.Apply(t.Context(), "b", agenttest.Bundle(t, emptyEntries("a.service")...))
	if err != nil || !strings.Contains(fmt.Sprint(plan.Warnings), "presets may undo") {
		t.Errorf("got %v, %v", plan.Warnings, err)
	}
}
