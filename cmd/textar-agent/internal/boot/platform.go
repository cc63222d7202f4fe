//go:build linux

package boot

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"gopkg.in/yaml.v3"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source"
	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/policy"
	"github.com/textaragent/textar-agent/textar"
)

const (
	// platformWait bounds what a boot can do without: the platform's data, and any report but the first.
	platformWait = 30 * time.Second
	// seedWait is enough to read a local drive, on a source that would go on to the network.
	seedWait = 2 * time.Second
	// maxHostname is the kernel's limit.
	maxHostname = 64
)

// wantedParts returns what the policy believes of the platform.
func (b *Boot) wantedParts() (parts source.Parts) {
	believed := b.Agent.Policy.Platform
	for part, wanted := range map[source.Parts]bool{
		source.Hostname: believed.Hostname && !b.done(hostnameJob) || believed.Facts,
		source.SSHKeys:  b.wantsSSHKeys() && !b.done(sshKeysJob),
		source.Facts:    believed.Facts,
		source.Network:  believed.Network == policy.NetworkPlatform && !b.besideCloudInit() && b.networkDue(),
	} {
		if wanted {
			parts |= part
		}
	}
	return parts
}

// describe returns what the policy believes of the platform, and asks for it
// once a boot. After an error the result may still hold some parts.
func (b *Boot) describe(ctx context.Context) (source.Instance, error) {
	want := b.wantedParts()
	if want&^b.Described == 0 || b.describeErr != nil {
		return b.Instance, b.describeErr
	}
	ctx, cancel := context.WithTimeout(ctx, min(platformWait, b.Agent.Policy.Boot.Timeout))
	defer cancel()
	src := b.Machine.Platform(ctx, b.Agent.Policy.Boot.Sources)
	if src == nil && b.early != nil {
		b.describeErr = errLater // a drive may yet appear
		return b.Instance, b.describeErr
	} else if src == nil {
		b.Described = want
		return b.Instance, nil
	}
	if b.seed = ""; !src.Network() {
		b.seed = src.Ref()
	}
	b.Instance, b.describeErr = ask(ctx, b, src, func(ctx context.Context) (source.Instance, error) {
		instance := src.Describe(ctx, want)
		if instance.TimedOut {
			return instance, context.DeadlineExceeded
		}
		return instance, ctx.Err()
	})
	switch {
	case b.describeErr == nil:
		b.Described = want
		for _, warning := range b.Instance.Warnings {
			b.warn(warning)
		}
	case b.early == nil:
		b.describeErr = fmt.Errorf("%s does not answer (%w), so the next boot asks again", src.Name(), b.describeErr)
	case errors.Is(b.describeErr, errLater) && src.Needs() == (source.Needs{}) && want&source.Network != 0:
		// A seed that points to a URL may itself hold the network that leads there.
		briefly, cancel := context.WithTimeout(ctx, seedWait)
		defer cancel()
		b.Instance.Network = src.Describe(briefly, source.Network).Network
	default:
		b.describeErr = errLater
	}
	return b.Instance, b.describeErr
}

func setsHostname(plan *dispatch.Plan) bool {
	return hasStep("hostname")(plan) || hasStep("preserve_hostname")(plan) ||
		slices.ContainsFunc(plan.Files, func(f dispatch.PlannedFile) bool { return f.Path == "etc/hostname" })
}

func (b *Boot) setHostname(ctx context.Context) error {
	instance, err := b.describe(ctx)
	name := instance.Hostname
	if name == "" {
		return err
	}
	if len(name) > maxHostname {
		name, _, _ = strings.Cut(name, ".")
	}
	b.note("take the host name %s from the platform", name)
	return b.applyConfig(ctx, ownConfig{Hostname: name})
}

// ownConfig is a cloud-config of the agent's own making. So the platform's name
// and keys take effect just as a bundle's would, on every distribution. Its
// values have been checked, and the encoder keeps them as values.
type ownConfig struct {
	Hostname string    `yaml:"hostname,omitempty"`
	Keys     []string  `yaml:"ssh_authorized_keys,omitempty"`
	Users    []ownUser `yaml:"users,omitempty"`
}

type ownUser struct {
	Name string   `yaml:"name"`
	Keys []string `yaml:"ssh_authorized_keys"`
}

func (b *Boot) applyConfig(ctx context.Context, config ownConfig) error {
	text, err := yaml.Marshal(config)
	if err != nil {
		return err
	}
	return b.applyOwn(ctx, ownEntry{textar.Header{Name: "platform", Type: "text/cloud-config"}, append([]byte("#cloud-config\n"), text...)})
}

type ownEntry struct {
	textar.Header
	content []byte
}

// applyOwn applies entries that the agent has made. It has a state of its own,
// which is thrown away, so the record of the real bundle is not disturbed.
func (b *Boot) applyOwn(ctx context.Context, entries ...ownEntry) error {
	if b.DryRun {
		return nil
	}
	var bundle bytes.Buffer
	w := textar.NewWriter(&bundle, textar.Control{})
	for _, e := range entries {
		_ = w.WriteEntry(&e.Header, e.content) // Close returns the first error
	}
	if err := w.Close(); err != nil {
		return err
	}
	parent := ""
	if b.live() {
		parent = "/run" // it is there early, and costs nothing to flush
	}
	dir, err := os.MkdirTemp(parent, "textar-agent-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	pol := policy.Unverified()
	pol.Handlers.DefaultUser = b.Agent.Policy.Handlers.DefaultUser
	var output strings.Builder
	agent := dispatch.Agent{Policy: pol, Handlers: b.Agent.Handlers, Root: b.Agent.Root, StateDir: dir, Scripts: b.Agent.Scripts, Output: &output}
	if _, err = agent.Apply(ctx, "boot", bundle.Bytes()); err != nil && output.Len() > 0 {
		err = fmt.Errorf("%w: %s", err, strings.TrimSpace(output.String()))
	}
	return err
}

// startReport tells a platform that waits for it how the boot went. The network
// may not be up yet, and logins need not wait, so it goes on in the background.
func (b *Boot) startReport(ctx context.Context, failure error) {
	// A machine that has been provisioned must not be marked as failed for a later boot.
	if b.DryRun || !b.live() && !b.reportAnywhere || b.besideCloudInit() || failure != nil && b.provisioned {
		return
	}
	patience := b.Agent.Policy.Boot.Timeout
	if !b.First || failure != nil {
		patience = min(patience, platformWait)
	}
	b.reported = make(chan error, 1)
	go func() {
		ctx, cancel := context.WithTimeout(ctx, patience)
		defer cancel()
		b.reported <- b.Machine.Report(ctx, b.Agent.Policy.Boot.Sources, failure)
	}()
}

func (b *Boot) awaitReport() {
	if b.reported == nil {
		return
	}
	if err := <-b.reported; err != nil {
		b.Warn(err.Error())
	}
}
