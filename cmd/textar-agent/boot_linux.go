package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"syscall"

	"github.com/coreos/go-systemd/v22/journal"
	"github.com/spf13/cobra"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/boot"
	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source"
	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/files/rootfs"
	"github.com/textaragent/textar-agent/internal/text/safetext"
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
	if policyErr != nil {
		pol = policy.Unverified()
	}
	b := &boot.Boot{
		Agent: f.agent(c, pol), DryRun: f.dryRun, NoPolicy: policyErr,
		Machine:  &source.Machine{Root: root, Credentials: os.Getenv("CREDENTIALS_DIRECTORY"), MaxSize: pol.Limits.BundleSize, Log: c.notef},
		Warn:     func(message string) { c.warnf("%s", message) },
		Note:     func(message string) { c.notef("%s", message) },
		Announce: func(message string) { c.notef("%s", message) },
		FellBack: func(stored *dispatch.Plan) { p.Stored = stored },
	}
	// An image may hold the agent and no policy, as long as no bundle comes.
	if policyErr != nil && (f.policy != "" || !errors.Is(policyErr, fs.ErrNotExist)) {
		if networkStage {
			return p, nil // the rest of the boot reports it
		}
		return p, errors.Join(policyErr, b.Fail(ctx, policyErr))
	}
	if networkStage {
		if inUnit, _ := journal.StderrIsJournalStream(); inUnit {
			logToJournal(b)
		}
		return p, b.RunNetwork(ctx)
	}
	if f.dryRun {
		if b.NoPolicy = nil; policyErr != nil {
			c.warnUnverified()
		}
		b.Note = func(message string) { p.Jobs = append(p.Jobs, message) }
		p.Plan, err = b.Run(ctx)
		p.Unsigned = believedInputs(pol, boot.CloudInitActive(os.DirFS(root)))
		f.showBoot(c, p, err)
		return p, err
	}

	// Without systemd to ask, SIGTERM is all the notice of a shutdown that there is.
	b.Hooks.ShuttingDown = func(context.Context) bool { return errors.Is(context.Cause(ctx), stopSignal(syscall.SIGTERM)) }
	if root == "/" && systemd.Booted() {
		b.Hooks.ShuttingDown = systemd.ShuttingDown
		b.Hooks.Online = func(ctx context.Context) {
			_ = systemd.Status("waiting for the network")
			if err := boot.WaitForNetwork(ctx); err != nil {
				b.Warn("going on without the network: " + err.Error())
			}
		}
	}
	var conclude func(*dispatch.Plan, error)
	if systemd.Supervised() {
		conclude = superviseBoot(b).conclude
	} else {
		n := newNarrator(c, f.json)
		n.attach(&b.Agent)
		conclude = n.conclude
	}
	p.Plan, err = b.Run(ctx)
	conclude(p.Plan, err)
	if errors.Is(err, dispatch.ErrRebooting) && systemd.Supervised() {
		err = nil // the next boot goes on, and the unit has not failed
	}
	return p, err
}

// showBoot prints a dry run.
func (f *runFlags) showBoot(c *console, p plans, err error) {
	if f.json {
		return
	}
	switch f.showPlan(c, p.Plan); {
	case p.Stored != nil:
		fmt.Fprint(c.out, "\nThe boot would go on with the stored bundle:\n\n")
	case p.Plan == nil && err == nil && p.Jobs == nil:
		fmt.Fprintln(c.out, "No source has a bundle, so there is nothing to do.")
	case p.Plan == nil && err == nil:
		fmt.Fprintln(c.out, "No source has a bundle.")
	}
	f.showPlan(c, p.Stored)
	if p.Jobs != nil || p.Unsigned != nil {
		fmt.Fprintln(c.out, "\nBy the policy")
	}
	for _, job := range p.Jobs {
		fmt.Fprintln(c.out, "  "+safetext.Escape(job))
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
