//go:build linux

package boot

import (
	"cmp"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/internal/test/testenv"
)

// These tests play histories of one disk on the product and on a model, and check
// after each event that the two agree. A history that fails is made as short as it
// can be, and printed.

var (
	firstSeed = flag.Uint64("history.seed", 1000, "the first seed of TestManyRandomHistories")
	seedCount = flag.Uint64("history.count", 1000, "how many histories TestManyRandomHistories plays")
)

func TestRandomHistories(t *testing.T) {
	t.Run("of instances", func(t *testing.T) { playSeeds(t, 0, 20) })
	t.Run("of updates", func(t *testing.T) { playChanges(t, 0, 20) })
}

func TestManyRandomHistories(t *testing.T) {
	testenv.NeedLong(t)
	t.Run("of instances", func(t *testing.T) { playSeeds(t, *firstSeed, *seedCount) })
	t.Run("of updates", func(t *testing.T) { playChanges(t, *firstSeed, *seedCount/2) })
}

type eventKind int

const (
	oneProcess eventKind = iota // a boot
	twoUnits                    // a boot as systemd runs it
	byHand
	cleaning
)

// An event is one thing that happens to the disk.
type event struct {
	kind eventKind
	// uuid numbers the machine that the disk is in. With 0, it stays where it was.
	uuid int
	// id numbers the seed's instance. With 0, there is no seed.
	id int
	// bundle is the seed's user-data, or what is applied by hand.
	bundle sample
	// fail and kill name the step, if any, that fails and that the process dies in.
	fail, kill string
}

func (e event) String() string {
	text := []string{"boot", "boot in two units", "apply by hand", "clean"}[e.kind]
	if e.uuid != 0 {
		text += fmt.Sprintf(", UUID %d", e.uuid)
	}
	if e.id != 0 {
		text += fmt.Sprintf(", id %d", e.id)
	}
	if b := e.bundle; b.n != 0 {
		text += fmt.Sprintf(", bundle %d (%s, date %d", b.n, []string{"unlimited key", "limited key", "unsigned"}[b.by], b.date)
		for i, name := range []string{"name", "network", "keys", "user"} {
			if b.claims&(1<<i) != 0 {
				text += ", claims " + name
			}
		}
		text += ")"
	}
	if e.fail != "" {
		text += ", fails: " + e.fail
	}
	if e.kill != "" {
		text += ", killed: " + e.kill
	}
	return text
}

type history struct {
	applyUpdates bool
	events       []event
}

func (h history) String() string {
	lines := []string{fmt.Sprint("updates apply: ", h.applyUpdates)}
	for _, e := range h.events {
		lines = append(lines, e.String())
	}
	return strings.Join(lines, "\n")
}

func randomHistory(seed uint64) history {
	r := rand.New(rand.NewPCG(seed, 0))
	oneIn := func(n int) bool { return r.IntN(n) == 0 }
	anyStep := func() string { return []string{earlyStep, earlyStep, lateStep, onceStep, perBootStep}[r.IntN(5)] }
	var samples []sample
	undated := oneIn(4) // once a machine has a date, it refuses every undated bundle
	anyBundle := func() sample {
		if len(samples) > 0 && oneIn(4) {
			return samples[r.IntN(len(samples))]
		}
		b := sample{n: len(samples) + 1, date: len(samples) + r.IntN(4), claims: claim(r.IntN(claimsAll + 1))}
		b.by = []signer{unlimitedKey, unlimitedKey, unlimitedKey, limitedKey, limitedKey, nobody}[r.IntN(6)]
		if undated || oneIn(8) {
			b.date = 0
		}
		if oneIn(2) {
			b.claims &= claim(r.IntN(claimsAll + 1))
		}
		samples = append(samples, b)
		return b
	}

	h := history{applyUpdates: oneIn(2)}
	uuid, id, userData, failing := 1, 1, anyBundle(), ""
	for range 10 {
		if oneIn(7) {
			uuid++
			id += r.IntN(2)
		} else if oneIn(5) {
			id++
		}
		if oneIn(3) {
			userData = anyBundle()
		} else if oneIn(8) {
			userData = sample{}
		}
		// A cause of failure tends to last, so that steps run out of tries.
		if oneIn(4) {
			failing = []string{"", anyStep()}[r.IntN(2)]
		}
		e := event{kind: eventKind(r.IntN(2)), uuid: uuid, id: id, bundle: userData, fail: failing}
		if oneIn(6) {
			e.kill = anyStep()
		}
		switch {
		case oneIn(16):
			e = event{kind: cleaning}
		case oneIn(5):
			e.kind, e.uuid, e.id, e.bundle = byHand, 0, 0, anyBundle()
		case oneIn(6):
			e.id, e.bundle = 0, sample{}
		}
		if e.kind == twoUnits && oneIn(4) {
			e.kill = betweenUnits
		}
		h.events = append(h.events, e)
	}
	return h
}

// firstFault plays a history on a new disk, up to the first property that it breaks.
func (p *player) firstFault(h history) (property string, _ error) {
	p.restore(p.image)
	p.template.Agent.Policy.Boot.ApplyUpdates = h.applyUpdates
	j := judge{applyUpdates: h.applyUpdates, samples: map[int]sample{}, finishedUnder: map[deed]int{}}
	uuid := 1
	for i, e := range h.events {
		uuid = cmp.Or(e.uuid, uuid)
		e.uuid = uuid
		if property, err := j.check(e, p.play(e)); err != nil {
			return property, fmt.Errorf("event %d breaks %q: %w", i+1, property, err)
		}
	}
	return "", nil
}

// shrink leaves out events, and parts of them, for as long as the history breaks the property.
func (p *player) shrink(h history, property string) history {
	for _, simpler := range simplerHistories(h) {
		if broken, _ := p.firstFault(simpler); broken == property {
			return p.shrink(simpler, property)
		}
	}
	return h
}

func simplerHistories(h history) (all []history) {
	add := func(events []event) {
		if !slices.Equal(events, h.events) {
			all = append(all, history{h.applyUpdates, events})
		}
	}
	for i := range slices.Backward(h.events) {
		add(slices.Delete(slices.Clone(h.events), i, i+1))
	}
	for i, e := range h.events {
		noFailure, noKill := slices.Clone(h.events), slices.Clone(h.events)
		noFailure[i].fail, noKill[i].kill = "", ""
		add(noFailure)
		add(noKill)
		for c := claimsName; c < claimsAll; c <<= 1 {
			events := slices.Clone(h.events)
			for k := range events {
				if events[k].bundle == e.bundle {
					events[k].bundle.claims &^= c
				}
			}
			add(events)
		}
	}
	return all
}

func playSeeds(t *testing.T, first, count uint64) {
	p, faults := newPlayer(t), 0
	for seed := first; seed < first+count && faults < 3; seed++ {
		h := randomHistory(seed)
		if property, err := p.firstFault(h); err != nil {
			short := p.shrink(h, property)
			_, shortErr := p.firstFault(short)
			t.Errorf("seed %d: %v\n%v\n\nin short, %v\n%v", seed, err, h, shortErr, short)
			faults++
		}
	}
}
