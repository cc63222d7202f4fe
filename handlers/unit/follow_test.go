//go:build linux

package unit

import (
	"fmt"
	"io/fs"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/textaragent/textar-agent/dispatch"
)

func TestOnlyAUnitInUseFollowsItsFiles(t *testing.T) {
	for unit, want := range map[name]string{
		"up.service": "reload, restart up.service", "down.service": "reload", "failed.service": "reload, reset failed.service, restart failed.service",
	} {
		s := &fakeSystem{running: map[string]int64{"up.service": 50}, once: map[string]error{}}
		if err := (&change{}).restartIfInUse(t.Context(), s, s, unit); err != nil || strings.Join(s.jobs, ", ") != want {
			t.Errorf("%s: got %q and %v, want %q", unit, s.jobs, err, want)
		}
	}
}

func TestUnitsFollowWhatIsUndone(t *testing.T) {
	req := &dispatch.Request{Root: fstest.MapFS{
		"usr/lib/systemd/system/vendor.service":             {},
		configDir + "/alias.service":                        {Mode: fs.ModeSymlink, Data: []byte("web.service")},
		configDir + "/multi-user.target.wants/kept.service": {Mode: fs.ModeSymlink},
	}}
	add := func(kind dispatch.Kind, undone bool, files ...string) {
		for _, file := range files {
			req.Parts = append(req.Parts, &dispatch.Request{Undone: undone, Watched: &dispatch.File{Path: configDir + "/" + file, Kind: kind}})
		}
	}
	add(dispatch.Absent, false, "entry.service")
	add(dispatch.Absent, true, "gone.service", "gone.service.d/a.conf", "vendor.service", "alias.service", "other.service.d/a.conf",
		"data.mount", "multi-user.target.wants/disabled.service", "textar-agent-update.service")
	add(dispatch.Regular, true, "back.timer")
	add(dispatch.Symlink, true, "multi-user.target.wants/back.timer", "multi-user.target.wants/kept.service")
	const want = "{[gone.service] [vendor.service alias.service other.service back.timer] [back.timer]}"
	if got := fmt.Sprint(undoneBy(req)); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
