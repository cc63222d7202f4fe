package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"syscall"

	"github.com/coreos/go-systemd/v22/journal"
	"github.com/spf13/cobra"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/boot"
	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/display"
	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source"
	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/files/rootfs"
	"github.com/textaragent/textar-agent/internal/host/proc"
	"github.com/textaragent/textar-agent/policy"
	"github.com/textaragent/textar-agent/systemd"
)

func bootCommand(c *console) *cobra.Command {
	var f runFlags
	var networkStage bool
	cmd := &cobra.Command{
		Use:   "boot",
		Short: "Find this machine's user-data and apply it; the systemd unit runs this",
		Long: `Find a bundle in the policy's boot.sources and apply it, once an instance. Later boots
finish what was cut short, and run the per-boot actions of the stored bundle.
No user-data, or user-data that is not a bundle, is a success.`,
		Example: `  textar-agent boot --dry-run
  textar-agent boot --force`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			var p plans
			err := f.check(cmd)
			if err == nil && networkStage && (f.dryRun || f.json || f.force) {
				err = usagef("--network-stage does not go with --dry-run, --json or --force")
			}
			if err == nil {
				p, err = f.boot(cmd.Context(), c, networkStage)
			}
			return f.finish(c, p, err)
		},
	}
	f.add(cmd)
	cmd.Flags().BoolVar(&networkStage, "network-stage", false, "do only what comes before the network daemon; textar-agent-network.service runs this")
	return cmd
}

func (f *runFlags) boot(ctx context.Context, c *console, networkStage bool) (p plans, err error) {
	ctx, release := untilStopped(ctx)
	defer release()
	root, err := rootfs.RealPath(f.root)
	if err != nil {
		return p, err
	}
	pol, policyErr := loadPolicy(f.policy)
	if policyErr == nil {
		pol, policyErr = policyInRoot(pol, root)
	}
	if policyErr != nil {
		// These are the defaults. With no key, no bundle can pass them.
		pol = policy.Unverified()
		pol.Signatures.Require = policy.RequireBundle
	}
	b := f.newBoot(c, root, pol)
	// An image may hold the agent and no policy, as long as no bundle comes.
	switch {
	case policyErr == nil:
	case f.policy != "" || !errors.Is(policyErr, fs.ErrNotExist):
		b.BadPolicy = policyErr
	case f.dryRun:
		pol.Signatures.Require = policy.RequireNone
		c.warnUnverified()
	default:
		b.NoPolicy = policyErr
	}

	switch {
	case networkStage:
		if inUnit, _ := journal.StderrIsJournalStream(); inUnit {
			logToJournal(b)
		} else {
			narrate(c, &b.Agent, true)
		}
		if root == "/" && systemd.Supervised() {
			b.Postpone = postponeSecondUnit
		}
		if err := b.RunNetwork(ctx); err != nil {
			return p, err
		}
		return p, systemd.Ready()
	case f.dryRun:
		tried, err := b.Plan(ctx)
		p = plansOf(tried)
		p.Jobs, p.Unsigned = jobsOf(tried), believedInputs(pol, boot.CloudInitActive(os.DirFS(root)))
		f.showBoot(c, p, err)
		return p, err
	}

	// Without systemd to ask, SIGTERM is all the notice of a shutdown that there is.
	b.Hooks.ShuttingDown = func(context.Context) bool { return errors.Is(context.Cause(ctx), stopSignal(syscall.SIGTERM)) }
	if root == "/" && systemd.Booted() {
		b.Hooks.ShuttingDown = systemd.ShuttingDown
		b.Online = boot.WaitForNetwork
	}
	var conclude func(*dispatch.Plan, error)
	if systemd.Supervised() {
		conclude = superviseBoot(b).conclude
		if root == "/" {
			b.Reboot = reboot
		}
	} else {
		conclude = narrate(c, &b.Agent, f.json).conclude
	}
	tried, err := b.Run(ctx)
	p = plansOf(tried)
	conclude(p.Plan, err)
	if errors.Is(err, dispatch.ErrRebooting) && systemd.Supervised() {
		err = nil // the next boot goes on, and the unit has not failed
	}
	return p, err
}

func reboot(ctx context.Context) error {
	_, err := proc.Output(ctx, "systemctl", "--no-block", "reboot")
	return err
}

func (f *runFlags) newBoot(c *console, root string, pol *policy.Policy) *boot.Boot {
	return &boot.Boot{
		Agent:    f.agent(c, pol),
		Machine:  &source.Machine{Root: root, Credentials: os.Getenv("CREDENTIALS_DIRECTORY"), MaxSize: pol.Limits.BundleSize, Log: c.notef},
		Warn:     func(message string) { c.warnf("%s", message) },
		Announce: func(message string) { c.notef("%s", message) },
	}
}

// plansOf puts the first plan that a boot tried at the top, and the others beside it.
func plansOf(tried boot.Plans) plans {
	p := plans{Plan: cmp.Or(tried.Found, tried.Stored, tried.NoBundle), Stored: tried.Stored, NoBundle: tried.NoBundle}
	if p.Stored == p.Plan {
		p.Stored = nil
	}
	if p.NoBundle == p.Plan {
		p.NoBundle = nil
	}
	return p
}

// jobsOf sums up what the policy adds to the plan that would run.
func jobsOf(tried boot.Plans) (jobs []string) {
	for _, s := range cmp.Or(tried.NoBundle, tried.Stored, tried.Found, &dispatch.Plan{}).Steps {
		if s.Job && s.Status == dispatch.Pending {
			jobs = append(jobs, s.Summary)
		}
	}
	return jobs
}

// showBoot prints a dry run.
func (f *runFlags) showBoot(c *console, p plans, err error) {
	if f.json {
		return
	}
	if p.Plan != nil && !display.HasBundle(p.Plan) && err == nil {
		fmt.Fprintln(c.out, "No source has a bundle.")
	}
	f.showPlan(c, p.Plan)
	if p.Stored != nil {
		fmt.Fprint(c.out, "\nThe boot would go on with the stored bundle:\n\n")
		f.showPlan(c, p.Stored)
	}
	if p.NoBundle != nil && len(p.NoBundle.Steps)+len(p.NoBundle.Warnings) > 0 {
		fmt.Fprintln(c.out, "\nThe boot would go on with no bundle:")
		f.showPlan(c, p.NoBundle)
	}
	if p.Unsigned != nil {
		fmt.Fprintln(c.out, "\nBy the policy")
	}
	printUnsigned(c, p.Unsigned)
}

// believedInputs leaves out the inputs that an active cloud-init sees to in the agent's place.
func believedInputs(pol *policy.Policy, besideCloudInit bool) []unsignedInput {
	if besideCloudInit {
		pol = &policy.Policy{Platform: policy.Platform{Facts: pol.Platform.Facts}}
	}
	return unsignedInputs(pol)
}
