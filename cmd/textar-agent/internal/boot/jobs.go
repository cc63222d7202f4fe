//go:build linux

package boot

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/host/disk"
	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/policy"
)

// A moment is a point in a boot. Each is reached even if there is no bundle, or it is refused.
type moment int

const (
	// instanceKnown is after the search, and before the bundle is read.
	instanceKnown moment = iota
	// bundlePlanned is after every check of the bundle, and before its first change.
	bundlePlanned
	// filesWritten is just before logins are let in.
	filesWritten
)

// A job is something that a boot does because the policy says so, and not the
// bundle. Its failure is a warning, since it must not hold back a good bundle.
type job struct {
	name   string
	wanted bool
	at     moment
	// early jobs run in the network stage if they can.
	early bool
	// once jobs are not repeated on one instance after they have succeeded.
	once bool
	// replaces is set on a job that could undo a bundle's files. A later boot does not
	// write those again, so it only finishes such a job if the first boot began it.
	replaces bool
	// always jobs run even beside cloud-init, which otherwise keeps the job.
	always bool
	// takenOver, if set, reports whether the bundle does the job itself.
	takenOver func(*dispatch.Plan) bool
	run       func(context.Context) error
}

const (
	freshKeysJob = "boot.host_keys: fresh"
	hostnameJob  = "platform.hostname"
	networkJob   = "platform.network"
	sshKeysJob   = "platform.ssh_keys"
)

// jobs lists the jobs in order.
func (b *Boot) jobs() []job {
	settings, believed := b.Agent.Policy.Boot, b.Agent.Policy.Platform
	return []job{
		{name: freshKeysJob, wanted: settings.HostKeys == policy.HostKeysFresh, at: instanceKnown, once: true, replaces: true, run: b.dropHostKeys},
		{name: hostnameJob, wanted: believed.Hostname, at: bundlePlanned, early: true, once: true, replaces: true, takenOver: setsHostname, run: b.setHostname},
		{name: networkJob, wanted: believed.Network != policy.NetworkImage && b.early == nil, at: bundlePlanned, takenOver: setsNetwork, run: b.setNetworkLate},
		{name: "boot.grow_root", wanted: settings.GrowRoot && b.live(), at: bundlePlanned, takenOver: hasStep(disk.GrowActionID), run: b.growRoot},
		{name: sshKeysJob, wanted: b.wantsSSHKeys(), at: filesWritten, once: true, takenOver: hasStep("allow_public_ssh_keys"), run: b.addSSHKeys},
		{name: "boot.host_keys", wanted: settings.HostKeys != policy.HostKeysKeep, at: filesWritten, always: true, run: b.makeHostKeys},
	}
}

// errLater is from a job or a source that cannot do its work before the network is up.
var errLater = errors.New("it has to wait for the network")

// jobState is what one process knows of the jobs.
type jobState struct {
	// setup is the record of this instance, and saved is how it stands on the disk.
	setup, saved state.Setup
	loaded       bool
	// instanceSource is how to find the source that gave the instance its id.
	instanceSource string
	// next is the first moment that has not been reached.
	next moment
	// accepted is the plan of the bundle, once it has passed every check.
	accepted *dispatch.Plan
	// newHostKeys says that this boot has removed or made host keys.
	newHostKeys bool
	// machineChanged says that the record was made on another machine.
	machineChanged bool
	// reported gives the outcome of the report to the platform, once that has begun.
	reported chan error
}

// runJobs runs the jobs of every moment up to the given one, unless they have had their turn.
func (b *Boot) runJobs(ctx context.Context, through moment, plan *dispatch.Plan) {
	b.accepted = cmp.Or(plan, b.accepted)
	for ; b.next <= through; b.next++ {
		for _, j := range b.jobs() {
			if j.at == b.next && b.due(j) && ctx.Err() == nil {
				b.runJob(ctx, j)
			}
		}
	}
}

func (b *Boot) due(j job) bool {
	return j.wanted && (b.early == nil || j.early) &&
		(!j.once || b.loaded && !b.done(j.name)) && // with no record, it may have been done
		(!j.replaces || !b.provisioned || slices.Contains(b.setup.Begun, j.name)) &&
		(j.always || !b.besideCloudInit())
}

func (b *Boot) runJob(ctx context.Context, j job) {
	var err error
	if j.takenOver == nil || b.accepted == nil || !j.takenOver(b.accepted) {
		err = j.run(ctx)
	}
	if err != nil && !errors.Is(err, errLater) {
		b.warn(fmt.Sprintf("%s: %v", j.name, err))
	} else if err == nil && j.once {
		b.markDone(j.name)
	}
}

// finishJobs gives the jobs that the bundle's run did not get to their turn, and
// tells the platform how the boot went.
func (b *Boot) finishJobs(ctx context.Context, failure error) {
	switch {
	case b.next > filesWritten || errors.Is(failure, dispatch.ErrRebooting):
	case failure == nil:
		b.ready(ctx)
	default:
		b.runJobs(ctx, filesWritten, nil)
		b.startReport(ctx, failure)
	}
}

// ready is for when the files are in place, or there are none to write.
func (b *Boot) ready(ctx context.Context) {
	_ = b.root.Reopen() // the bundle may have made the root; if not, the jobs say what they miss
	b.runJobs(ctx, filesWritten, nil)
	if b.Hooks.Ready != nil {
		b.Hooks.Ready()
	}
	b.startReport(ctx, nil)
}

func hasStep(id string) func(*dispatch.Plan) bool {
	return func(plan *dispatch.Plan) bool {
		return slices.ContainsFunc(plan.Steps, func(s dispatch.Step) bool { return s.ID == id })
	}
}

func (b *Boot) growRoot(ctx context.Context) error {
	if b.DryRun {
		b.note("grow the root, if its disk has room")
		return nil
	}
	changes, err := disk.GrowRoot(ctx, io.Discard)
	for _, change := range changes {
		b.note("%s", change)
	}
	return err
}

func (b *Boot) note(format string, args ...any) {
	if b.Note != nil {
		b.Note(fmt.Sprintf(format, args...))
	}
}

func (b *Boot) announce(message string) {
	if b.Announce != nil {
		b.Announce(message)
	}
}

// warn is for a warning that `status` shows too.
func (b *Boot) warn(message string) {
	if !slices.Contains(b.Warnings, message) {
		b.Warnings = append(b.Warnings, message)
		b.Warn(message)
	}
}
