//go:build linux

package dispatch_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/state"
)

// withToys has a rig make assets, and prune those of the kind "toy". It returns the entry
// that asks for some, by kind and name, and the names of those that have been removed.
func (r *rig) withToys() (asks func(assets ...string) entry, removed *[]string) {
	removed = new([]string)
	r.Handlers.Register("test/toys", dispatch.HandlerFunc(func(_ context.Context, req *dispatch.Request) (effects dispatch.Effects, _ error) {
		if _, err := os.Stat(r.path("broken")); err == nil {
			return effects, errors.New("it cannot be planned today")
		}
		for line := range strings.Lines(string(req.Entry.Bytes())) {
			kind, name, _ := strings.Cut(strings.TrimSpace(line), " ")
			effects.Assets = append(effects.Assets, dispatch.Asset{Kind: kind, Name: name, Transient: name == "transient", Existing: strings.HasPrefix(name, "image")})
		}
		return effects, nil
	}))
	r.Handlers.Prune("toy", func(_ *dispatch.Request, a dispatch.Asset) (effects dispatch.Effects, _ error) {
		if !strings.HasSuffix(a.Name, "gone") && !slices.Contains(*removed, a.Name) {
			run := func(context.Context, *dispatch.Runner) error { *removed = append(*removed, a.Name); return nil }
			effects.Actions = []dispatch.Action{{ID: a.Name, Input: []byte{}, Run: run}}
		}
		return effects, nil
	})
	return func(assets ...string) entry { return typed("toys", "test/toys", strings.Join(assets, "\n")+"\n") }, removed
}

// updating makes the rig's next run an update of its own, which prunes.
func (r *rig) updating() { r.Boot = &dispatch.Boot{Updated: time.Now(), Prune: true} }

func TestWhichAssetsArePruned(t *testing.T) {
	r := newRig(t, "")
	asks, removed := r.withToys()
	r.apply(r.signed(asks("toy by-hand")))
	r.updating()
	r.apply(r.signed(asks("toy a", "toy kept", "toy gone", "toy image", "toy image-gone", "toy transient", "other b")))
	r.updating()
	plan := r.apply(r.signed(asks("toy kept")))
	const want = "[{other b false nothing here knows how to remove it} {toy a true } {toy image false it was there before a bundle asked for it}] [a]"
	if got := fmt.Sprint(plan.Leftovers, " ", *removed); got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}

	// A rollback removes what only the update has asked for.
	r.updating()
	r.apply(r.signed(asks("toy kept", "toy new", "toy image", "toy transient")))
	r.Boot = &dispatch.Boot{NoBundle: true, Undo: true}
	if r.apply(nil); fmt.Sprint(*removed) != "[a new transient]" {
		t.Errorf("the rollback removes %v", *removed)
	}
}

func TestAHandlerThatFailsAtALaterBootHasNothingPruned(t *testing.T) {
	r := newRig(t, "")
	asks, removed := r.withToys()
	r.updating()
	bundle := r.signed(asks("toy a"), script("s", "test -e broken"))
	r.fails(bundle, "exit status 1")
	r.put("broken=")
	if r.apply(bundle); *removed != nil {
		t.Errorf("pruned: %v", *removed)
	}
}

func TestWhatAnOlderAgentMadeIsListedAndStays(t *testing.T) {
	r := newRig(t, "")
	asks, removed := r.withToys()
	first := r.signed(asks("toy a"), file("old", "1\n"))
	r.apply(first) // an explicit run keeps no record either
	dir, err := state.Open(r.StateDir)
	r.check(err)
	defer dir.Close()
	r.check(dir.SaveBoot(&state.Boot{}, first))

	r.updating()
	plan := r.apply(r.signed())
	if got := fmt.Sprint(plan.Leftovers); strings.Count(got, "kept no record") != 2 || *removed != nil {
		t.Errorf("got %s, and %v is removed", got, *removed)
	}
	r.want("old", "1\n")
}

func TestThereIsNothingToUndo(t *testing.T) {
	r := newRig(t, "")
	r.Boot = &dispatch.Boot{NoBundle: true, Undo: true}
	r.refuses(nil, "no update to take back")
}

func TestOnlyALateActionFollowsFiles(t *testing.T) {
	r := newRig(t, "")
	action := dispatch.Action{ID: "a", Phase: dispatch.Early, WhenChanged: "etc/**", Command: &dispatch.Command{Args: []string{"true"}}}
	r.rejects(true, r.signed(r.handle(dispatch.Effects{Actions: []dispatch.Action{action}})), "wrong WhenChanged")
}

func TestAnActionIsToldIfItsMemoryIsNotSaved(t *testing.T) {
	r := newRig(t, "")
	var limit syscall.Rlimit
	r.check(syscall.Getrlimit(syscall.RLIMIT_FSIZE, &limit))
	remember := func(_ context.Context, runner *dispatch.Runner) error {
		// The journal grows past a limit that the process's other files stay under.
		r.check(runner.Remember("large", strings.Repeat("x", 2<<20)))
		r.check(syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Cur: 1 << 20, Max: limit.Max}))
		defer func() { r.check(syscall.Setrlimit(syscall.RLIMIT_FSIZE, &limit)) }()
		return runner.Remember("name", "value")
	}
	r.fails(r.signed(r.handle(dispatch.Effects{Actions: []dispatch.Action{{ID: "a", Run: remember}}})), "file too large")
}
