//go:build linux

// Package setup plans the jobs that the policy adds to a boot, with or without a
// bundle: the platform's network, host name and SSH keys, host keys, and growing
// the root. Each is a [dispatch.Job] in a file of its own.
//
// A bundle takes a job over by a claim. What the platform or an earlier instance
// has set up for that job is then withdrawn, before any of the bundle's steps.
package setup

import (
	"context"
	"errors"
	"net/netip"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source"
	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/internal/text/facts"
	"github.com/textaragent/textar-agent/internal/text/platform"
	"github.com/textaragent/textar-agent/policy"
)

// A Machine is what the jobs know of the machine at this boot.
type Machine struct {
	Policy   *policy.Policy
	Identity platform.Identity
	// State is nil if it cannot be read. A job that is done once is then left out,
	// since nothing says that it has not been done.
	State *state.State
	// Cleaned says that there was no state when this boot began.
	Cleaned bool
	// Provisioned says that an earlier boot has written the files of this instance's bundle.
	Provisioned bool
	// NewBundle says that the run has a bundle whose files are yet to be written.
	NewBundle bool
	// Replacing says that the run's bundle comes from a source, and that unlimited keys signed it.
	Replacing bool
	// Undecided says that the bundle is not known yet. The platform then gets only
	// what fetching it takes, which is the network.
	Undecided bool
	// BesideCloudInit says that cloud-init is active, and keeps the jobs that it knows.
	BesideCloudInit bool
	// BeforeDaemon says that systemd holds the network daemon back until this run has ended.
	BeforeDaemon bool
	// Up says that the machine has booted, and that the run is an update. What the policy
	// does to a new machine then waits for a boot.
	Up bool
	// Describe asks the platform for some parts of its data. After an error, the result may still hold some.
	Describe func(context.Context, source.Parts) (Description, error)
}

// A Description is what the platform says of the machine.
type Description struct {
	source.Instance
	// Seed is how to find the platform's source, if that is a local one.
	Seed string
}

// ErrLater is from a source that cannot answer before the network is up.
var ErrLater = errors.New("it has to wait for the network")

// done is the record of a job that is finished for this instance.
const done = "done"

type planFunc = func(context.Context, *dispatch.Request, dispatch.Claims) (dispatch.JobEffects, error)

// Jobs returns the jobs that are due, in order.
func (m Machine) Jobs() []dispatch.Job {
	jobs := []dispatch.Job{}
	add := func(due bool, name string, stage dispatch.Phase, last bool, plan planFunc) {
		if due {
			jobs = append(jobs, dispatch.Job{Name: name, Phase: stage, Last: last, Plan: plan})
		}
	}
	const first, last = false, true
	settings, ours, hasState := m.Policy.Boot, !m.BesideCloudInit, m.State != nil

	add(hasState && ours && !m.Provisioned && !m.Up, "boot", dispatch.Network, first, m.planBeginning)
	add(hasState && m.NewBundle, hostnameJob, dispatch.Network, first, m.planImageHostname)
	add(m.hostnameDue() && !m.Undecided, hostnameJob, dispatch.Network, first, m.planHostname)
	add(hasState, "boot.network", dispatch.Network, first, m.planInheritedNetwork)
	add(m.ManagesNetwork(), networkJob, dispatch.Network, last, m.planNetwork)
	add(ours && settings.GrowRoot && !m.Up, GrowJob, dispatch.Early, first, planGrowth)
	add(m.freshKeysDue(), hostKeysJob, dispatch.Early, first, m.planFreshKeys)
	add(hasState && m.NewBundle, sshKeysJob, dispatch.Early, first, m.planKeyWithdrawal)
	add(hasState && ours && m.Policy.Platform.SSHKeys, sshKeysJob, dispatch.Files, last, m.planSSHKeys)
	add(settings.HostKeys != policy.HostKeysKeep, hostKeysJob, dispatch.Files, last, planHostKeys)
	add(m.freshKeysDue(), hostKeysJob, dispatch.Files, last, planReload)
	return jobs
}

// Wanted returns the parts of the platform's data that the jobs are going to ask for.
func (m Machine) Wanted(live bool) source.Parts {
	believed := m.Policy.Platform
	return source.Hostname.If(m.hostnameDue()) |
		source.SSHKeys.If(believed.SSHKeys && !m.BesideCloudInit && m.State != nil && m.record(sshKeysJob) == "") |
		source.Network.If(m.ManagesNetwork() && believed.Network == policy.NetworkPlatform && m.NetworkDue(live))
}

func (m Machine) record(name string) string {
	if m.State == nil {
		return ""
	}
	return m.State.Setup.Records[name]
}

// mayReplace reports whether a job that replaces the host name or the host keys is
// due. Once the machine is provisioned, that would overwrite the bundle's files and
// surprise its users. So a later boot does such a job only if the first boot began it.
func (m Machine) mayReplace(job string) bool {
	return m.State != nil && !m.BesideCloudInit && !m.Up && m.record(job) == "" && (!m.Provisioned || m.record(state.BegunRecord(job)) != "")
}

// planBeginning records, for [Machine.mayReplace], the jobs that the instance's first boot has begun.
func (m Machine) planBeginning(context.Context, *dispatch.Request, dispatch.Claims) (dispatch.JobEffects, error) {
	records := map[string]string{}
	for job, due := range map[string]bool{hostnameJob: m.hostnameDue(), state.FreshKeysRecord: m.freshKeysDue()} {
		if due {
			records[state.BegunRecord(job)] = done
		}
	}
	return dispatch.JobEffects{Records: records}, nil
}

// describe asks the platform, and warns if it does not answer. The job is then not finished.
func (m Machine) describe(ctx context.Context, req *dispatch.Request, want source.Parts) (d Description, answered bool) {
	d, err := m.Describe(ctx, want)
	if err != nil && !errors.Is(err, ErrLater) {
		req.Warn(dispatch.Position{}, "%v", err)
	}
	return d, err == nil
}

// transaction returns the step that writes some files, or none if there are no files.
func transaction(id, summary string, files []dispatch.File) []dispatch.Action {
	if len(files) == 0 {
		return nil
	}
	return []dispatch.Action{{ID: id, Summary: summary, Files: files}}
}

// FactParts are the parts of the platform's data that hold facts.
const FactParts = source.Facts | source.Hostname

// Facts returns what the platform says of this machine, for templates and scripts.
func (m Machine) Facts(ctx context.Context) (map[string]string, error) {
	platform, err := m.Describe(ctx, FactParts)
	told := map[string]string{
		facts.Hostname: platform.Hostname, facts.Platform: platform.Platform, facts.CloudName: platform.Cloud,
		facts.Region: platform.Region, facts.Zone: platform.Zone,
	}
	for name, addr := range map[string]netip.Addr{facts.LocalIPv4: platform.PrivateIPv4, facts.PublicIPv4: platform.PublicIPv4, facts.IPv6: platform.IPv6} {
		if addr.IsValid() {
			told[name] = addr.String()
		}
	}
	return told, err
}
