//go:build linux

package boot

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/boot/setup"
	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source"
	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/internal/test/agenttest"
	"github.com/textaragent/textar-agent/policy"
	"github.com/textaragent/textar-agent/textar"
)

// This file plays the events of a history on the product.

// A player is a machine whose policy believes a NoCloud seed's name, network and SSH keys.
type player struct {
	*machine
	image tree

	// event is being played, and seen is what it has come to so far.
	event event
	seen  *observation
}

// An observation is what the product did at one event.
type observation struct {
	outcome
	// finished holds the deeds that ended well, and steps names each step that began, the jobs' too.
	finished []deed
	steps    []string
	err      error

	dry    *dispatch.Plan
	dryErr error
	// The root before the event, after its dry run, and after the event.
	before, afterDry, after tree
}

func newPlayer(t *testing.T) *player {
	// The agent flushes the root's whole filesystem after each step, which costs nothing in memory.
	if dir, err := os.MkdirTemp("/dev/shm", "history"); err == nil { //nolint:usetesting // t.TempDir cannot choose the place
		t.Cleanup(func() { os.RemoveAll(dir) })
		t.Setenv("TMPDIR", dir)
	}
	p := &player{machine: newStandalone(t)}
	p.believeKeys()
	pol := p.template.Agent.Policy
	pol.Boot.HostKeys, pol.Keys[1].Paths, pol.Keys[1].Types = policy.HostKeysKeep, []string{"**"}, []string{"*/*"}
	for _, name := range []string{"etc/passwd", "etc/shadow"} {
		p.write(name, p.read(name)+strings.ReplaceAll(p.read(name), "admin", "app"))
	}
	p.write("home/app/.profile", "")
	p.template.Agent.Handlers.Register("test/steps", dispatch.HandlerFunc(p.planSteps))
	p.template.Agent.Notify = p.notice
	p.image = p.snapshot()
	return p
}

func (p *player) must(err error) {
	p.t.Helper()
	if err != nil {
		p.t.Fatal(err)
	}
}

// pack makes the bundle. All that it writes holds its number.
func (p *player) pack(b sample) []byte {
	var control textar.Control
	if b.date != 0 {
		control.CreationDate = time.Date(2020, time.Month(b.date), 1, 0, 0, 0, 0, time.UTC)
	}
	n := strconv.Itoa(b.n)
	entries := []agenttest.Entry{entry("file", "", n), entry(n, "test/steps", "")}
	config := ""
	for i, line := range []string{"hostname: " + signedName(b.n), "", "allow_public_ssh_keys: false", "user: {name: app, sudo: false}"} {
		if b.claims&(1<<i) != 0 && line != "" {
			config += line + "\n"
		}
	}
	if config != "" {
		entries = append(entries, entry("config", "text/cloud-config", "#cloud-config\n"+config))
	}
	if b.claims&claimsNetwork != 0 {
		entries = append(entries, entry("network", "text/x-network-config", networkWith(signedAddress(b.n))))
	}
	var data bytes.Buffer
	w := textar.NewWriter(&data, control)
	for _, e := range entries {
		p.must(w.WriteEntry(&e.Header, []byte(e.Content)))
	}
	p.must(w.Close())
	switch b.by {
	case unlimitedKey:
		return p.ops.Sign(data.Bytes())
	case limitedKey:
		return p.web.Sign(data.Bytes())
	}
	return data.Bytes()
}

func signedName(n int) string       { return fmt.Sprintf("signed-%d", n) }
func platformName(id int) string    { return fmt.Sprintf("platform-%d", id) }
func signedAddress(n int) string    { return fmt.Sprintf("198.51.100.%d/24", n) }
func platformAddress(id int) string { return fmt.Sprintf("192.0.2.%d/24", id) }

func networkWith(address string) string {
	return "version: 2\nethernets: {eth0: {addresses: [" + address + "]}}\n"
}

// planSteps is the handler of the entry that is named after its bundle's number.
func (p *player) planSteps(_ context.Context, req *dispatch.Request) (dispatch.Effects, error) {
	n, err := strconv.Atoi(req.Entry.Name)
	action := func(step string, stage dispatch.Phase, frequency dispatch.Frequency) dispatch.Action {
		run := func(context.Context, *dispatch.Runner) error { return p.step(deed{n, step}) }
		return dispatch.Action{ID: step, Summary: step, Phase: stage, Frequency: frequency, Run: run}
	}
	return dispatch.Effects{Actions: []dispatch.Action{
		action(earlyStep, dispatch.Early, dispatch.PerInstance), action(lateStep, dispatch.Late, dispatch.PerInstance),
		action(onceStep, dispatch.Late, dispatch.PerOnce), action(perBootStep, dispatch.Late, dispatch.PerBoot),
	}}, err
}

// step runs inside the agent. A kill takes a snapshot, and the history goes on from
// that, so whatever the agent knows or does from then on is lost.
func (p *player) step(d deed) error {
	p.seen.started = append(p.seen.started, d)
	switch d.step {
	case p.event.kill:
		p.seen.after = p.snapshot()
		return errors.New("killed")
	case p.event.fail:
		return errors.New("it fails today")
	}
	p.seen.finished = append(p.seen.finished, d)
	return nil
}

func (p *player) notice(s dispatch.Step) {
	switch {
	case p.seen.after != nil: // killed
	case s.Entry != "" && s.Status == dispatch.Running:
		p.seen.steps = append(p.seen.steps, stepName(s))
	case s.Entry == "" && s.Status == dispatch.Done:
		n, _ := strconv.Atoi(p.read("file")) // no bundle has the number 0
		p.seen.started = append(p.seen.started, deed{n, filesStep})
	}
}

func stepName(s dispatch.Step) string { return s.Entry + ": " + s.Summary }

// play does a dry run of the event, and then the event.
func (p *player) play(e event) *observation {
	o := &observation{}
	p.event, p.seen, p.warnings = e, o, nil
	p.prepare(e)
	o.before = p.snapshot()
	var plan *dispatch.Plan
	ctx := p.t.Context()
	switch e.kind {
	case cleaning:
		p.clean()
	case byHand:
		agent, data := p.template.Agent, p.pack(e.bundle)
		agent.Jobs = setup.ByHand(agent.Policy)
		o.dry, o.dryErr = agent.Plan(ctx, "by hand", data)
		o.afterDry = p.snapshot()
		plan, o.err = agent.Apply(ctx, "by hand", data)
	default:
		o.dry, o.dryErr = lastPlan(p.process().Plan(ctx))
		o.afterDry = p.snapshot()
		if e.kind == twoUnits {
			p.must(p.process().RunNetwork(ctx))
		}
		if e.kill != betweenUnits {
			plan, o.err = lastPlan(p.process().Run(ctx))
		}
	}

	killed := o.after != nil
	if killed {
		p.restore(o.after)
	} else {
		o.after = p.snapshot()
	}
	switch {
	case plan == nil && o.err == nil:
	case killed:
		o.result = state.Interrupted
	case e.kind == byHand && isRefusal(o.err): // that leaves no record
		o.result = state.Refused
		return o
	default:
		saved, err := state.Read(p.path(state.DefaultDir))
		p.must(err)
		o.result = saved.Last.Result
	}
	o.bundle = bundleOf(plan)
	o.dropped = plan != nil && strings.Contains(fmt.Sprint(p.warnings), "the stored bundle is dropped")
	return o
}

// prepare sets up the hardware and the seed.
func (p *player) prepare(e event) {
	p.write("sys/class/dmi/id/product_uuid", fmt.Sprintf("11111111-2222-4333-8444-%012d\n", e.uuid))
	p.must(cmp.Or(os.RemoveAll(p.path("run")), os.RemoveAll(p.path("file")), os.RemoveAll(p.path(seedDir))))
	if e.id == 0 {
		return
	}
	p.write(seedDir+"meta-data", fmt.Sprintf("instance-id: i-%d\nlocal-hostname: %s\npublic-keys: [%s]\n", e.id, platformName(e.id), platformKey))
	p.write(seedDir+"network-config", networkWith(platformAddress(e.id)))
	if e.bundle.n == 0 {
		p.write(seedDir+"user-data", "")
	} else {
		p.write(seedDir+"user-data", string(p.pack(e.bundle)))
	}
}

// process returns a boot that knows nothing of those before it.
func (p *player) process() *Boot {
	b := p.template
	b.Machine = &source.Machine{Root: b.Agent.Root}
	return &b
}

func (p *player) clean() {
	dir, err := state.Lock(p.t.Context(), p.path(state.DefaultDir), nil)
	if !errors.Is(err, fs.ErrNotExist) {
		p.must(err)
		defer dir.Close()
		p.must(dir.Clean())
	}
}

func lastPlan(plans Plans, err error) (*dispatch.Plan, error) {
	return cmp.Or(plans.NoBundle, plans.Stored, plans.Found), err
}

// bundleOf returns the number of a plan's bundle, or 0.
func bundleOf(plan *dispatch.Plan) int {
	for _, s := range cmp.Or(plan, &dispatch.Plan{}).Steps {
		if n, err := strconv.Atoi(s.Entry); err == nil {
			return n
		}
	}
	return 0
}

// A tree holds all that is in a root, by path.
type tree map[string]node

type node struct {
	mode fs.FileMode
	text string // a file's content, or a link's target
}

func (p *player) snapshot() tree {
	all, root := tree{}, os.DirFS(p.path(""))
	p.must(fs.WalkDir(root, ".", func(name string, _ fs.DirEntry, err error) error {
		p.must(err)
		info, err := fs.Lstat(root, name)
		p.must(err)
		n := node{mode: info.Mode()}
		if n.mode.IsRegular() {
			var data []byte
			data, err = fs.ReadFile(root, name)
			n.text = string(data)
		} else if !n.mode.IsDir() {
			n.text, err = fs.ReadLink(root, name)
		}
		all[name] = n
		return err
	}))
	return all
}

func (p *player) restore(all tree) {
	p.must(os.RemoveAll(p.path("")))
	for _, name := range slices.Sorted(maps.Keys(all)) {
		switch n := all[name]; n.mode.Type() {
		case fs.ModeDir:
			p.must(os.MkdirAll(p.path(name), n.mode.Perm()))
		case fs.ModeSymlink:
			p.must(os.Symlink(n.text, p.path(name)))
		default:
			p.must(os.WriteFile(p.path(name), []byte(n.text), n.mode.Perm()))
		}
	}
}

// under returns the text of all the files whose paths begin with prefix.
func (t tree) under(prefix string) (text string) {
	for _, name := range slices.Sorted(maps.Keys(t)) {
		if strings.HasPrefix(name, prefix) {
			text += t[name].text
		}
	}
	return text
}
