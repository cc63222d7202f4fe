//go:build linux

package boot

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/internal/test/agenttest"
	"github.com/textaragent/textar-agent/internal/test/testsign"
	"github.com/textaragent/textar-agent/policy"
)

// This file plays the histories of one machine that is kept up to date: updates, prunes,
// rollbacks and rotations, among boots, failures, kills and edits. The model is in the file beside it.

func randomChanges(seed uint64) (revert bool, changes []change) {
	r := rand.New(rand.NewPCG(seed, 1))
	oneIn := func(n int) bool { return r.IntN(n) == 0 }
	anyStep := func() string { return []string{earlyStep, perBootStep}[r.IntN(2)] }
	versions := []version{firstVersion}
	for range 14 {
		c := change{kind: []changeKind{booting, booting, polling, polling, choosing, choosing, rollingBack, editing}[r.IntN(8)], file: r.IntN(len(fleetFiles))}
		if c.kind == polling || c.kind == choosing {
			v := version{n: len(versions) + 1, date: len(versions) + r.IntN(3), files: r.IntN(1 << len(fleetFiles))}
			v.keys = []signers{oldKey, oldKey, oldKey, newKey, bothKeys, bothKeys, noKey}[r.IntN(7)]
			if oneIn(12) {
				v.date = 0
			}
			if oneIn(4) {
				v = versions[r.IntN(len(versions))]
			} else {
				versions = append(versions, v)
			}
			c.version, c.prune = v, c.kind == choosing && oneIn(2)
		}
		// Only the bundle that a change begins with is at fault, so that the one before can take over.
		if c.kind != rollingBack && oneIn(4) {
			c.fail = anyStep()
		} else if oneIn(4) {
			c.kill = anyStep()
		}
		changes = append(changes, c)
	}
	return oneIn(2), changes
}

// A fleetPlayer plays changes on the product.
type fleetPlayer struct {
	*player
	next   *testsign.Signer
	server *webServer

	change change
	// faulty is the bundle in which the change's failure happens, and killed the root at its kill.
	faulty  int
	killed  tree
	started []deed
}

func newFleetPlayer(t *testing.T) *fleetPlayer {
	p := &fleetPlayer{player: newPlayer(t), next: testsign.New(t)}
	p.write("etc/textar-agent/policy.yaml", fmt.Sprintf("version: 1\nkeys: [{name: old, key: %s}]\nsignatures: {rotation: true}\nboot: {sources: [nocloud], host_keys: keep}\n", p.ops.Public()))
	p.write(fleetFiles[imageFile], strconv.Itoa(ofTheImage))
	p.template.Agent.Handlers.Register("test/steps", dispatch.HandlerFunc(p.planSteps))
	p.template.Agent.Notify, p.server = nil, p.webServer()
	p.seed("1", p.pack(firstVersion))
	p.image = p.snapshot()
	return p
}

func (p *fleetPlayer) pack(v version) []byte {
	n := strconv.Itoa(v.n)
	entries := []agenttest.Entry{entry(n, "test/steps", "")}
	for i, name := range fleetFiles {
		if v.files&(1<<i) != 0 {
			entries = append(entries, entry(name, "", n))
		}
	}
	if v.keys == bothKeys {
		entries = append(entries, entry("keys", policy.RotationType, "keys: [{name: new, key: "+p.next.Public()+"}]\n"))
	}
	data := unsigned(p.t, v.date, entries...)
	if v.keys&oldKey != 0 {
		data = p.ops.Sign(data)
	}
	if v.keys&newKey != 0 {
		data = p.next.Sign(data)
	}
	return data
}

func (p *fleetPlayer) planSteps(_ context.Context, req *dispatch.Request) (dispatch.Effects, error) {
	n, err := strconv.Atoi(req.Entry.Name)
	action := func(step string, stage dispatch.Phase, frequency dispatch.Frequency) dispatch.Action {
		return dispatch.Action{ID: step, Phase: stage, Frequency: frequency, Run: func(context.Context, *dispatch.Runner) error {
			if p.killed != nil {
				return errors.New("killed")
			}
			if p.started = append(p.started, deed{n, step}); p.faulty == 0 {
				p.faulty = n
			}
			if step == p.change.kill {
				p.killed = p.snapshot()
				return errors.New("killed")
			} else if step == p.change.fail && n == p.faulty {
				return errors.New("it fails today")
			}
			return nil
		}}
	}
	return dispatch.Effects{Actions: []dispatch.Action{
		action(earlyStep, dispatch.Early, dispatch.PerBoot), action(onceStep, dispatch.Late, dispatch.PerInstance), action(perBootStep, dispatch.Late, dispatch.PerBoot),
	}}, err
}

// process loads the policy anew, as each command does.
func (p *fleetPlayer) process(revert bool) *Boot {
	b := p.player.process()
	pol, err := policy.Load(p.path("etc/textar-agent/policy.yaml"))
	p.must(err)
	pol.Updates = policy.Updates{Sources: p.template.Agent.Policy.Updates.Sources, Revert: revert}
	b.Agent.Policy = pol
	return b
}

// play returns the error of the change, and of its dry run where that has to be the same.
func (p *fleetPlayer) play(c change, revert bool) (err error) {
	p.change, p.faulty, p.killed, p.started = c, 0, nil, nil
	ctx, b := p.t.Context(), p.process(revert)
	switch c.kind {
	case booting:
		_, err = b.Run(ctx)
	case polling:
		p.server.publish(p.pack(c.version))
		_, err = b.Update(ctx, Update{Scheduled: true})
	case choosing:
		u, before := Update{Name: "chosen", Bundle: p.pack(c.version), Prune: c.prune, DryRun: true}, p.snapshot()
		dry, dryErr := p.process(revert).Update(ctx, u)
		if !maps.Equal(before, p.snapshot()) {
			p.t.Error("the dry run has changed the root")
		}
		u.DryRun = false
		out, err := b.Update(ctx, u)
		if isRefusal(dryErr) != isRefusal(err) || out.Plan != nil && fmt.Sprint(dry.Plan.Files, dry.Plan.Leftovers) != fmt.Sprint(out.Plan.Files, out.Plan.Leftovers) {
			p.t.Errorf("the dry run has %+v (%v), and the run %+v (%v)", dry.Plan, dryErr, out.Plan, err)
		}
		p.endKill()
		return err
	case rollingBack:
		_, err = b.Rollback(ctx, false)
	case editing:
		p.write(fleetFiles[c.file], strconv.Itoa(ofTheOwner))
	}
	p.endKill()
	return err
}

func (p *fleetPlayer) endKill() {
	if p.killed != nil {
		p.restore(p.killed)
	}
}

// observe returns the files, and which key can update the machine.
func (p *fleetPlayer) observe() (files fleetRoot) {
	for i, name := range fleetFiles {
		files.content[i], _ = strconv.Atoi(p.read(name)) // 0 for one that is missing
	}
	pol := p.process(false).Agent.Policy
	files.rotated = len(pol.Keys) == 1 && pol.Keys[0].Name == "new"
	return files
}

func (p *fleetPlayer) firstFault(revert bool, changes []change) error {
	p.restore(p.image)
	m := newFleetModel(revert)
	for i, c := range slices.Concat([]change{{kind: booting}}, changes) {
		wantOK := m.play(c)
		err := p.play(c, revert)
		stored, readErr := state.ReadBoot(p.path(state.DefaultDir))
		p.must(readErr)
		switch {
		case !slices.Equal(p.started, m.started):
			return fmt.Errorf("change %d starts %v, want %v (%w)", i, p.started, m.started, err)
		case p.observe() != m.root:
			return fmt.Errorf("change %d leaves %+v, want %+v (%w)", i, p.observe(), m.root, err)
		case stored.Bundle != state.Digest(p.pack(m.stored.version)):
			return fmt.Errorf("after change %d, the stored bundle is not number %d (%w)", i, m.stored.n, err)
		case p.killed == nil && (err == nil) != wantOK:
			return fmt.Errorf("change %d ends with the error %v", i, err) //nolint:errorlint // it may be nil
		}
	}
	return nil
}

func playChanges(t *testing.T, first, count uint64) {
	p := newFleetPlayer(t)
	for seed := first; seed < first+count && !t.Failed(); seed++ {
		revert, changes := randomChanges(seed)
		if p.firstFault(revert, changes) == nil {
			continue
		}
		for i := range slices.Backward(changes) {
			if fewer := slices.Delete(slices.Clone(changes), i, i+1); p.firstFault(revert, fewer) != nil {
				changes = fewer
			}
		}
		t.Errorf("seed %d, revert %t: %v\n%s", seed, revert, p.firstFault(revert, changes), strings.ReplaceAll(fmt.Sprintf("%+v", changes), "} {", "}\n{"))
	}
}
