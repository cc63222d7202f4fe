//go:build linux

package boot

import (
	"errors"
	"fmt"
	"maps"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/state"
)

// A judge checks each event of one history.
type judge struct {
	applyUpdates bool
	// was is the model before the event, and now after it.
	was, now model
	event    event
	want     outcome
	claims   claim
	got      *observation

	samples map[int]sample
	// finishedUnder holds the id under which each once-only step has ended well.
	finishedUnder map[deed]int
}

// check returns the name of the first property that the event breaks, and how it does.
func (j *judge) check(e event, got *observation) (property string, _ error) {
	j.was, j.event, j.got, j.samples[e.bundle.n] = j.now, e, got, e.bundle
	j.want, j.claims = j.now.play(e, j.applyUpdates)
	if e.kind == cleaning {
		clear(j.finishedUnder)
		return "", nil
	}
	for _, c := range []struct {
		property string
		check    func() error
	}{
		{"the dry run equals the run", j.dryRunIsTheRun},
		{"nothing goes backward", j.nothingGoesBackward},
		{"no once-only step repeats", j.nothingRepeats},
		{"the expected bundle runs", j.theExpectedBundleRuns},
		{"no unsigned input beats a claim", j.claimsHold},
		{"what is not claimed is the platform's", j.thePlatformHasTheRest},
	} {
		if err := c.check(); err != nil {
			return c.property, err
		}
	}
	return "", nil
}

func (j *judge) dryRunIsTheRun() error {
	o := j.got
	if !maps.Equal(o.before, o.afterDry) {
		return errors.New("the dry run has changed the root")
	}
	if j.event.kind == byHand && o.dryErr != nil {
		o.dry = &dispatch.Plan{} // a refused bundle's plan is not meant to run
	}
	// The dry run cannot know that a step will fail or be killed. It then promises too much.
	whole := j.event.kill != betweenUnits && o.result != state.Interrupted && !strings.Contains(fmt.Sprint(o.err), "it fails today")
	if j.event.kill != betweenUnits && bundleOf(o.dry) != o.bundle || whole && fmt.Sprint(o.dryErr) != fmt.Sprint(o.err) {
		return fmt.Errorf("it has bundle %d and the error %q; the run has %d and %q", bundleOf(o.dry), fmt.Sprint(o.dryErr), o.bundle, fmt.Sprint(o.err))
	}
	// What comes after a step that is given up stays pending, in the dry run as in the run.
	whole = whole && !slices.ContainsFunc(o.dry.Steps, func(s dispatch.Step) bool { return s.Status == dispatch.Failed })

	var steps []string
	for _, s := range o.dry.Steps {
		if s.Status == dispatch.Pending {
			steps = append(steps, stepName(s))
		}
	}
	if !isSubset(o.steps, steps) || whole && !isSubset(steps, o.steps) {
		return fmt.Errorf("it has the steps %q; the run has %q", steps, o.steps)
	}

	planned := map[string][]dispatch.PlannedFile{}
	for _, f := range o.dry.Files {
		if f.Op != dispatch.Unchanged {
			name := strings.TrimPrefix(f.Path, "/")
			planned[name] = append(planned[name], f)
		}
	}
	for _, root := range []tree{o.before, o.after} {
		for name, n := range root {
			ours := strings.HasPrefix(name, state.DefaultDir) || strings.HasPrefix(name, "run/") || n.mode.IsDir()
			if !ours && o.before[name] != o.after[name] && planned[name] == nil {
				return fmt.Errorf("it does not list %s, which the run changes", name)
			}
		}
	}
	for name, changes := range planned {
		last := changes[len(changes)-1]
		n, exists := o.after[name]
		if whole && (exists == (last.Op == dispatch.Remove) || exists && n.mode.IsRegular() && int64(len(n.text)) != last.Size) {
			return fmt.Errorf("it has %+v; the run leaves %q", last, n.text)
		}
	}
	return nil
}

func isSubset(some, all []string) bool {
	return !slices.ContainsFunc(some, func(s string) bool { return !slices.Contains(all, s) })
}

func (j *judge) nothingGoesBackward() error {
	for _, d := range j.got.started {
		b, atBoot := j.samples[d.n], j.event.kind != byHand
		switch {
		case b.by == nobody:
			return fmt.Errorf("%v is not signed", d)
		case d.step == perBootStep:
		case b.date < j.now.dates[b.by], atBoot && b.date < j.now.dates[unlimitedKey]:
			return fmt.Errorf("%v runs on a machine with the dates %v", d, j.now.dates)
		case atBoot && b == j.now.superseded:
			return fmt.Errorf("%v runs over a bundle that was applied by hand", d)
		case atBoot && b.by == limitedKey && j.now.ranked:
			return fmt.Errorf("%v takes the place of the unlimited key's bundle", d)
		}
	}
	return nil
}

func (j *judge) nothingRepeats() error {
	for _, d := range j.got.started {
		if id, finished := j.finishedUnder[d]; finished && (d.step == onceStep || d.step != perBootStep && id == j.now.told) {
			return fmt.Errorf("%v has run before", d)
		}
	}
	for _, d := range j.got.finished {
		j.finishedUnder[d] = j.now.told
	}
	return nil
}

func (j *judge) theExpectedBundleRuns() error {
	if !reflect.DeepEqual(j.got.outcome, j.want) {
		return fmt.Errorf("got %+v with the error %q; want %+v", j.got.outcome, fmt.Sprint(j.got.err), j.want)
	}
	return nil
}

// settings are what the bundles and the platform contend for.
type settings struct {
	name, network      string
	adminKeys, appKeys bool
}

var addressOrDHCP = regexp.MustCompile(`[0-9.]+/24|DHCP=(yes|ipv4)`)

func settingsOf(root tree) settings {
	return settings{
		name:      strings.TrimSpace(root["etc/hostname"].text),
		network:   strings.Join(addressOrDHCP.FindAllString(root.under("etc/systemd/network/"), -1), " "),
		adminKeys: strings.Contains(root.under("home/admin/"), platformKey),
		appKeys:   strings.Contains(root.under("home/app/"), platformKey),
	}
}

func (j *judge) claimsHold() error {
	before, after, claims := settingsOf(j.got.before), settingsOf(j.got.after), j.claims
	// A bundle that has just written its files has what it claims.
	b := j.samples[j.want.bundle]
	if !slices.Contains(j.want.started, deed{b.n, filesStep}) {
		b = sample{}
	}
	// Otherwise a claimed setting may only change to that of a bundle which is running.
	running := j.now.stored
	if j.event.kind == byHand {
		running = j.event.bundle
	}
	// The platform's keys are taken back before a bundle's first step, which may fail.
	keysGone := b.claims&claimsKeys != 0 || running.claims&claimsKeys != 0 && slices.Contains(j.want.started, deed{running.n, earlyStep})
	switch {
	case b.claims&claimsName != 0 && after.name != signedName(b.n),
		claims&claimsName != 0 && after.name != before.name && after.name != signedName(running.n):
		return fmt.Errorf("the host name goes from %q to %q", before.name, after.name)
	case b.claims&claimsNetwork != 0 && j.was.stored != b && after.network != signedAddress(b.n),
		claims&claimsNetwork != 0 && after.network != before.network && after.network != signedAddress(running.n):
		return fmt.Errorf("the network goes from %q to %q", before.network, after.network)
	case keysGone && (after.adminKeys || after.appKeys),
		claims&claimsKeys != 0 && (after.adminKeys && !before.adminKeys || after.appKeys && !before.appKeys),
		claims&claimsUser != 0 && after.adminKeys && (!before.adminKeys || b.claims&claimsUser != 0 && j.event.kind != byHand):
		return fmt.Errorf("the platform's keys go from %+v to %+v", before, after)
	}
	return nil
}

// thePlatformHasTheRest looks at the first boot under an id, so that a claim cannot hold just because no job runs.
func (j *judge) thePlatformHasTheRest() error {
	e, claims := j.event, j.claims
	if j.now.told == j.was.told || j.want.result == "" || j.want.result == state.Interrupted {
		return nil
	}
	before, after := settingsOf(j.got.before), settingsOf(j.got.after)
	// On the same machine, the platform's word does not undo a signed network.
	staysSigned := strings.HasPrefix(before.network, "198.") && (j.was.told == 0 || j.was.uuid == e.uuid)
	switch {
	case claims&claimsName == 0 && after.name != platformName(e.id),
		claims&claimsNetwork == 0 && !staysSigned && after.network != platformAddress(e.id),
		claims&(claimsKeys|claimsUser) == 0 && !after.adminKeys,
		claims&claimsKeys == 0 && j.now.stored.claims&claimsUser != 0 && j.now.written && !after.appKeys:
		return fmt.Errorf("the machine goes from %+v to %+v", before, after)
	}
	return nil
}
