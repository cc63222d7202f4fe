//go:build linux

package boot

import (
	"maps"
	"slices"

	"github.com/textaragent/textar-agent/internal/state"
)

// This file says what a history should come to. It is written from the manual, and
// shares no code with the product.

// The points of a run, in order. All but the first are steps of every bundle.
const (
	betweenUnits = "between the units"
	earlyStep    = "early"
	filesStep    = "files"
	lateStep     = "late"
	onceStep     = "per-once"
	perBootStep  = "per-boot"
)

var bundleSteps = []string{earlyStep, filesStep, lateStep, onceStep, perBootStep}

// claim is a set of the policy's jobs that a bundle takes over.
type claim int

const (
	claimsName claim = 1 << iota
	claimsNetwork
	claimsKeys
	claimsUser
	claimsAll = 1<<iota - 1
)

// A signer is who has signed a bundle.
type signer int

const (
	unlimitedKey signer = iota
	limitedKey
	nobody
)

// A sample describes a bundle. The zero sample is no bundle.
type sample struct {
	n      int
	by     signer
	date   int // 0 is undated
	claims claim
}

// A deed is one step of the bundle with the number n.
type deed struct {
	n    int
	step string
}

// An outcome is what an event comes to.
type outcome struct {
	bundle  int    // the one that ran, or 0
	started []deed // in order
	result  state.Result
	dropped bool // there is a warning that the stored bundle is dropped
}

// A model is what a machine should remember. The zero model is a clean machine.
type model struct {
	// told is the last id that a source gave. The steps count for instance, which lags
	// behind while an earlier id's bundle is kept.
	told, instance int

	// These belong to the machine with this UUID.
	uuid   int
	dates  [nobody]int
	ranked bool // a boot has accepted a bundle of the unlimited key
	// byHand holds the claims made by hand, and superseded is the stored bundle that an explicit run came after.
	byHand     claim
	superseded sample

	stored     sample
	storedUUID int
	written    bool

	// done holds the id under which each once-only step has ended well.
	done  map[deed]int
	tries map[deed]int
}

func (m *model) claims() claim { return m.stored.claims | m.byHand }

// play returns what an event should come to, and the claims that hold during it.
func (m *model) play(e event, applyUpdates bool) (outcome, claim) {
	if m.done == nil {
		m.done, m.tries = map[deed]int{}, map[deed]int{}
	}
	switch e.kind {
	case cleaning:
		*m = model{}
		return outcome{}, 0
	case byHand:
		out := m.applyByHand(e)
		return out, m.claims()
	}
	return m.boot(e, applyUpdates)
}

func (m *model) applyByHand(e event) outcome {
	b := e.bundle
	if b.by == nobody || b.date < m.dates[b.by] {
		return outcome{result: state.Refused}
	}
	m.uuid, m.dates[b.by], m.byHand = e.uuid, b.date, m.byHand|b.claims
	switch {
	case m.stored.n == 0, b.by == limitedKey && m.stored.by == unlimitedKey:
	case b == m.stored:
		m.superseded = sample{}
	default:
		m.superseded = m.stored
	}
	return m.run(e, b, bundleSteps)
}

func (m *model) boot(e event, applyUpdates bool) (outcome, claim) {
	var dropped, refused bool
	if e.id != 0 {
		dropped = m.identify(e)
	}
	if b := e.bundle; b.n != 0 && (m.stored.n == 0 || e.id != m.instance || applyUpdates && b != m.stored) {
		switch {
		case b.by == limitedKey && m.ranked:
			refused = m.stored.n == 0 // otherwise it is only a warning
		case b.by == nobody || b == m.superseded || b.date < max(m.dates[b.by], m.dates[unlimitedKey]):
			refused = true
		case e.kill == betweenUnits && b.claims&claimsNetwork == 0:
			// The first unit has no work for it, and so does not store it. But the jobs go by its claims.
			return outcome{}, b.claims | m.byHand
		default:
			m.accept(e)
		}
	}
	if e.kill == betweenUnits {
		return outcome{}, m.claims()
	}

	out := outcome{result: state.NothingToDo}
	if m.stored.n != 0 {
		out = m.run(e, m.stored, m.stepsLeft())
		m.written = m.written || slices.Contains(out.started, deed{m.stored.n, filesStep})
	}
	if refused && out.result != state.Interrupted {
		out.result = state.Refused
	}
	out.dropped = dropped
	return out, m.claims()
}

// identify takes in the source's id, and reports whether the stored bundle is dropped for want of another.
func (m *model) identify(e event) (dropped bool) {
	if e.id == m.told {
		m.storedUUID = e.uuid // the same instance, on whatever hardware
	} else if e.uuid != m.uuid {
		m.dates, m.ranked, m.byHand, m.superseded = [nobody]int{}, false, 0, sample{}
	}
	m.told, m.uuid = e.id, e.uuid
	if e.id != m.instance && (m.stored.n == 0 || e.bundle.n == 0 || e.uuid != m.storedUUID) {
		dropped = m.stored.n != 0 && e.bundle.n == 0
		m.stored = sample{}
		m.beginInstance(e.id)
	}
	return dropped
}

func (m *model) beginInstance(id int) {
	m.instance = id
	maps.DeleteFunc(m.done, func(d deed, under int) bool { return d.step != onceStep && under != id })
}

func (m *model) accept(e event) {
	if e.id != m.instance {
		m.beginInstance(e.id)
	}
	b := e.bundle
	m.stored, m.storedUUID, m.written = b, e.uuid, false
	m.dates[b.by], m.ranked = b.date, m.ranked || b.by == unlimitedKey
	clear(m.tries)
}

// stepsLeft returns the steps of the stored bundle that a boot may still start.
func (m *model) stepsLeft() []string {
	switch {
	case m.superseded == m.stored && m.written:
		return []string{perBootStep}
	case m.superseded == m.stored:
		return nil
	case m.written:
		return slices.DeleteFunc(slices.Clone(bundleSteps), func(step string) bool { return step == filesStep })
	}
	return bundleSteps
}

func (m *model) run(e event, b sample, steps []string) outcome {
	out := outcome{bundle: b.n, result: state.Failed}
	for _, step := range steps {
		d, onceOnly := deed{b.n, step}, step != filesStep && step != perBootStep
		if _, done := m.done[d]; done {
			continue
		}
		if onceOnly && e.kind != byHand {
			if m.tries[d] == 3 {
				return out
			}
			m.tries[d]++
		}
		out.started = append(out.started, d)
		if step == e.kill {
			out.result = state.Interrupted
		}
		if step == e.kill || step == e.fail {
			return out
		}
		if onceOnly {
			m.done[d] = m.told
		}
	}
	out.result = state.Done
	return out
}
