//go:build linux

package boot

import "testing"

// TestHistories plays short histories that random ones seldom reach.
func TestHistories(t *testing.T) {
	var (
		plain    = sample{n: 1, date: 5}
		networks = sample{n: 2, date: 5, claims: claimsNetwork}
		names    = sample{n: 3, date: 5, claims: claimsName}
		keys     = sample{n: 4, date: 5, claims: claimsKeys}
		older    = sample{n: 5, date: 1}
		limited  = sample{n: 6, date: 9, by: limitedKey}
		unsigned = sample{n: 7, by: nobody}
	)
	boot := func(uuid, id int, b sample) event { return event{kind: twoUnits, uuid: uuid, id: id, bundle: b} }
	noSeed := func(uuid int) event { return event{kind: twoUnits, uuid: uuid} }
	apply := func(b sample) event { return event{kind: byHand, bundle: b} }
	killed := func(e event, step string) event { e.kill = step; return e }
	failing := func(e event, step string) event { e.fail = step; return e }
	clean, none := event{kind: cleaning}, sample{}

	p := newPlayer(t)
	for name, events := range map[string][]event{
		"new hardware during a first boot keeps the signed network":   {killed(boot(1, 1, networks), earlyStep), boot(2, 1, none)},
		"new hardware after clean keeps the signed network":           {boot(1, 1, networks), clean, killed(boot(1, 1, networks), betweenUnits), noSeed(2)},
		"new hardware keeps the dates":                                {boot(1, 1, none), apply(plain), boot(2, 1, none), boot(2, 2, older)},
		"new hardware keeps a kept bundle and its date":               {boot(1, 1, plain), boot(1, 2, older), boot(2, 2, older)},
		"new hardware keeps a kept bundle and its rank":               {boot(1, 1, plain), boot(1, 2, limited), boot(2, 2, limited)},
		"new hardware keeps a kept bundle's network":                  {boot(1, 1, networks), boot(1, 2, older), noSeed(2), boot(2, 2, older), boot(2, 3, older)},
		"the first unit notes new hardware":                           {boot(1, 1, plain), killed(boot(2, 1, plain), betweenUnits), boot(2, 2, unsigned)},
		"a kept bundle with unwritten files keeps its network":        {failing(boot(1, 1, networks), earlyStep), boot(1, 2, older)},
		"a clone whose seed comes late gives up its parent's address": {boot(1, 1, networks), noSeed(2), boot(2, 2, none)},
		"a network applied by hand outlasts the first bundle":         {boot(1, 1, none), clean, apply(networks), boot(1, 2, plain)},
		"claims made by hand outlast an id":                           {boot(1, 1, plain), apply(names), apply(keys), boot(1, 2, none)},
		"a run by hand beside a kept bundle counts for the new id":    {boot(1, 1, plain), boot(1, 2, unsigned), apply(keys), boot(1, 2, keys)},
		"a run by hand stops the stored bundle's late steps":          {failing(boot(1, 1, plain), lateStep), apply(names), boot(1, 1, plain)},
		"a run by hand stops the stored bundle's files":               {killed(boot(1, 1, plain), earlyStep), apply(names), noSeed(1), boot(1, 2, plain)},
		"a limited key's run by hand stops neither":                   {killed(boot(1, 1, plain), earlyStep), apply(limited), noSeed(1)},
		"a network applied by hand on a clone is its own":             {boot(1, 1, networks), noSeed(2), apply(networks), boot(2, 2, none)},
		"a step is given up after three tries": {
			failing(boot(1, 1, plain), lateStep), killed(noSeed(1), lateStep), failing(noSeed(1), lateStep), noSeed(1), apply(plain), noSeed(1),
		},
	} {
		h := history{events: events}
		if _, err := p.firstFault(h); err != nil {
			t.Errorf("%s: %v\n%v", name, err, h)
		}
	}
}
