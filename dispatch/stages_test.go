//go:build linux

package dispatch_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/internal/test/agenttest"
	"github.com/textaragent/textar-agent/textar"
)

var phases = []dispatch.Phase{dispatch.Network, dispatch.Early, dispatch.Files, dispatch.Late, dispatch.Final}

func shell(phase dispatch.Phase, command string) dispatch.Action {
	return dispatch.Action{ID: command, Summary: command, Phase: phase, Command: &dispatch.Command{Args: []string{"sh", "-c", command}}}
}

func writing(phase dispatch.Phase, files ...dispatch.File) dispatch.Action {
	return dispatch.Action{ID: "write " + string(phase), Summary: "write", Phase: phase, Files: files}
}

func (r *rig) handleActions(actions ...dispatch.Action) entry {
	return r.handle(dispatch.Effects{Actions: actions})
}

func warnings(plan *dispatch.Plan) string { return fmt.Sprint(plan.Warnings) }

func TestEveryStageHoldsActionsAndTransactions(t *testing.T) {
	r := newRig(t, "")
	var actions []dispatch.Action
	for _, phase := range slices.Backward(phases) {
		actions = append(actions, writing(phase, dispatch.File{Path: "d/" + string(phase)}), shell(phase, "echo "+string(phase)+": $(ls d) >>log"))
	}
	r.Boot = &dispatch.Boot{
		Ready:  func() { r.put("d/ready=") },
		Online: func(context.Context) { r.put("d/online=") },
	}
	plan := r.apply(r.signed(r.handleActions(actions...), file("d/main", "")))
	r.want("log", `network: network
early: early network
files: early files main network
late: early files late main network online ready
final: early files final late main network online ready
`)
	var rows []string
	for _, f := range plan.Files {
		rows = append(rows, fmt.Sprint(f.Path, " ", f.Phase, " ", f.Deferred))
	}
	want := "d network false,d/network network false,d/early early false,d/main files false,d/files files true,d/late late true,d/final final true"
	if got := strings.Join(rows, ","); got != want {
		t.Errorf("planned %s", got)
	}
}

func TestAnEarlyTransactionIsCheckedLikeAnyOther(t *testing.T) {
	r := newRig(t, "files: {deny: [secret]}")
	r.refuses(r.signed(r.handleActions(writing(dispatch.Network, dispatch.File{Path: "secret"}))), "files.deny")
	r.rejects(true, r.signed(r.handleActions(writing(dispatch.Early, dispatch.File{Path: "a"})), file("a", "")), "clashes")
	r.rejects(true, r.signed(r.handleActions(shell("soon", "true"))), "wrong Phase")
}

func TestABootInTwoRuns(t *testing.T) {
	r := newRig(t, "")
	link := shell(dispatch.Network, "echo link >>log")
	link.Frequency = dispatch.PerBoot
	bundle := r.signed(r.handleActions(link), file("a", ""), script("s", "echo late >>log"))

	r.Boot = &dispatch.Boot{Through: dispatch.Network}
	r.refuses(r.signed(r.handleActions(link), file("etc/textar-agent/policy.yaml", "")), "protect_agent")
	r.apply(bundle)
	r.want("log", "link\n")
	r.wantNo("a")

	r.Boot = &dispatch.Boot{From: dispatch.Early}
	r.apply(bundle)
	r.want("log", "link\nlate\n")
	r.want("a", "")

	r.Boot = &dispatch.Boot{From: "soon"}
	r.fails(bundle, "unknown phase")
}

func TestActionsThatLoginsWaitForHaveTwoMinutes(t *testing.T) {
	r := newRig(t, "")
	var actions []dispatch.Action
	var short []dispatch.Phase
	for _, phase := range phases {
		actions = append(actions, dispatch.Action{Phase: phase, Frequency: dispatch.PerBoot, Run: func(ctx context.Context, _ *dispatch.Runner) error {
			if deadline, _ := ctx.Deadline(); time.Until(deadline) <= 2*time.Minute {
				short = append(short, phase)
			}
			return nil
		}})
	}
	bundle := r.signed(r.handleActions(actions...))
	r.apply(bundle)
	r.Boot = &dispatch.Boot{}
	if r.apply(bundle); !slices.Equal(short, phases[:3]) {
		t.Errorf("the limit held in %v", short)
	}
}

func TestALaterBootDoesNotJudgeFinishedWork(t *testing.T) {
	r := newRig(t, "")
	r.Boot = &dispatch.Boot{}
	r.put("zone=")
	once, always := shell(dispatch.Late, "echo once >>log; test -e mended"), shell(dispatch.Late, "echo always >>log")
	always.Frequency = dispatch.PerBoot
	var without []dispatch.Action // what the handler can still plan once the zone is gone
	r.Handlers.Register("test/zone", dispatch.HandlerFunc(func(_ context.Context, req *dispatch.Request) (dispatch.Effects, error) {
		if _, err := fs.Stat(req.Root, "zone"); err != nil {
			return dispatch.Effects{Actions: without}, req.Refuse(0, "no such zone")
		}
		return dispatch.Effects{Actions: []dispatch.Action{always, once}}, nil
	}))
	bundle := r.signed(typed("config", "test/zone", ""))
	r.fails(bundle)

	r.check(os.Rename(r.path("zone"), r.path("mended")))
	without = []dispatch.Action{always}
	r.refuses(bundle, "no such zone") // the once-only action is still due
	without = []dispatch.Action{always, once}
	r.apply(bundle)
	without = []dispatch.Action{always}
	if plan := r.apply(bundle); len(plan.Warnings) > 0 {
		t.Error(plan.Warnings)
	}
	r.want("log", "always\nonce\nalways\nonce\nalways\n")
	without = nil
	r.refuses(bundle, "no such zone") // the per-boot action would be lost

	// A state from before the list of due actions.
	r.amendState(func(s *state.State) { s.Progress.Due = nil })
	plan, err := r.Plan(t.Context(), "b", bundle)
	r.check(err)
	contains(t, warnings(plan), "passed over", "no such zone")
	r.amendState(func(s *state.State) { s.Progress.Complete = false })
	r.refuses(bundle, "no such zone")

	r.Boot = nil
	r.refuses(bundle, "no such zone")
}

func (r *rig) amendState(change func(*state.State)) {
	r.t.Helper()
	dir, err := state.Lock(r.t.Context(), r.StateDir, nil)
	r.check(err)
	defer dir.Close()
	s, err := state.Read(r.StateDir)
	r.check(err)
	change(s)
	r.check(dir.Save(s))
}

func TestANewBundleBringsNewTries(t *testing.T) {
	r := newRig(t, "")
	r.Boot = &dispatch.Boot{}
	needy := script("s", "test -e needed")
	for range 3 {
		r.fails(r.signed(needy), "exit status 1")
	}
	plan, err := r.Plan(t.Context(), "b", r.signed(needy))
	if r.check(err); statuses(plan) != "failed" {
		t.Errorf("the dry run shows it as %s", statuses(plan))
	}
	contains(t, warnings(plan), "given up")
	r.fails(r.signed(needy), "given up")
	if got := statuses(r.apply(r.signed(file("needed", ""), needy))); got != "done" {
		t.Error(got)
	}
}

func TestRetryFailedOff(t *testing.T) {
	r := newRig(t, "boot: {retry_failed: false}")
	r.Boot = &dispatch.Boot{}
	bundle := r.signed(script("s", "echo ran >>log; false"))
	r.fails(bundle, "exit status 1")
	r.fails(bundle, "retry_failed")
	r.want("log", "ran\n")

	// It is only for the bundle's own commands.
	tries := 0
	bundle = r.signed(r.handleActions(dispatch.Action{Run: func(context.Context, *dispatch.Runner) error {
		tries++
		return errors.New("no mirror")
	}}))
	r.fails(bundle, "no mirror")
	if r.fails(bundle, "no mirror"); tries != 2 {
		t.Errorf("%d tries", tries)
	}
}

func datedBundle(t *testing.T, year int, entries ...entry) []byte {
	_, rest, _ := strings.Cut(string(agenttest.Bundle(t, entries...)), "\n")
	var head strings.Builder
	if err := textar.NewWriter(&head, textar.Control{CreationDate: time.Date(year, 1, 1, 0, 0, 0, 0, time.UTC)}).Close(); err != nil {
		t.Fatal(err)
	}
	return []byte(head.String() + rest)
}

func TestTheDateIsOnTheDiskBeforeTheFirstChange(t *testing.T) {
	for name, change := range map[string]entry{"a file": file("a", "new"), "a mode": mode(dir("d"), 0o700)} {
		r := newRig(t, "")
		r.put("d/")
		var onDisk *state.State
		r.Notify = func(s dispatch.Step) {
			if s.Status == dispatch.Done { // a crash now would leave just this
				onDisk, _ = state.Read(r.StateDir)
			}
		}
		if r.apply(r.ops.Sign(datedBundle(t, 2021, change))); onDisk.Dates["unlimited"].Year() != 2021 {
			t.Errorf("%s: the dates are %v", name, onDisk.Dates)
		}
	}
}

func TestTooFewUnlimitedKeysMakeALimitedBundle(t *testing.T) {
	r := newRig(t, "signatures: {threshold: 2}")
	page := file("srv/www/index", "")
	if !r.apply(r.web.Sign(r.ops.Sign(datedBundle(t, 2099, page)))).Limited {
		t.Error("it counts as unlimited")
	}
	if r.apply(r.sec.Sign(r.ops.Sign(datedBundle(t, 2021, page)))).Limited {
		t.Error("two unlimited keys count as limited")
	}
	r.refuses(r.sec.Sign(r.ops.Sign(datedBundle(t, 2020, page))), "rollback")
}

// written returns how many bytes this process has handed to write(2).
func written(t *testing.T) int {
	data, err := os.ReadFile("/proc/self/io")
	_, rest, _ := strings.Cut(string(data), "wchar: ")
	count, _, _ := strings.Cut(rest, "\n")
	n, _ := strconv.Atoi(count)
	if err != nil {
		t.Skip("this kernel does not count writes")
	}
	return n
}

func TestTheJournalGrowsInProportion(t *testing.T) {
	cost := func(steps int) int {
		r := newRig(t, "")
		r.Boot = &dispatch.Boot{}
		var actions []dispatch.Action
		for i := range steps {
			actions = append(actions, dispatch.Action{ID: strconv.Itoa(i), Summary: "run the script", Run: func(context.Context, *dispatch.Runner) error {
				return errors.New("this spares the test a flush of the whole disk")
			}})
		}
		r.Policy.Handlers.ContinueOnError = true
		bundle, before := r.signed(r.handleActions(actions...)), written(t)
		r.fails(bundle)
		return written(t) - before
	}
	if few, many := cost(40), cost(400); many > 15*few {
		t.Errorf("40 steps write %d bytes, and 400 write %d", few, many)
	}
}
