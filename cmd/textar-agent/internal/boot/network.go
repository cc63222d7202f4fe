//go:build linux

package boot

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source"
	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/host/network"
	"github.com/textaragent/textar-agent/internal/host/network/ephemeral"
	"github.com/textaragent/textar-agent/policy"
)

const (
	// udevWait bounds the wait for the drivers of the cards and of a seed drive.
	// It is as long as udevadm settle waits, since giving up costs a wrong network.
	udevWait = 2 * time.Minute
	udevPoll = 20 * time.Millisecond
)

// earlyNetwork is what the network stage has in place of a network.
type earlyNetwork struct {
	// temporary is nil if metadata services are left until the real network is up.
	temporary *ephemeral.Network
}

// cards returns the machine's cards, or nil under another root, where they are not known.
func (b *Boot) cards() []network.Card {
	if !b.live() {
		return nil
	}
	return network.Cards(os.DirFS("/"))
}

func macsOf(cards []network.Card) (macs []string) {
	for _, card := range cards {
		macs = append(macs, card.MAC.String())
	}
	slices.Sort(macs)
	return macs
}

// awaitCards waits until udev has named the cards of the last boot or, if there
// are others, until it is idle. A card whose driver is slow must not pass for gone.
func (b *Boot) awaitCards(ctx context.Context) {
	if _, err := os.Stat("/run/udev/control"); err == nil && b.live() && !b.done(networkJob) {
		// A udev that has only just started has no queue yet, and udevadm knows to ask it first.
		_, _ = runProgram(ctx, "udevadm", "settle", fmt.Sprint("--timeout=", udevWait.Seconds())) // the cards that are there have to do
		return
	}
	for deadline := time.Now().Add(udevWait); b.live() && ctx.Err() == nil && time.Now().Before(deadline); time.Sleep(udevPoll) {
		if _, err := os.Stat("/run/udev/queue"); err != nil {
			return
		}
		if cards := b.cards(); b.done(networkJob) && slices.Equal(macsOf(cards), b.setup.Cards) && !slices.ContainsFunc(cards, awaitsUdev) {
			return
		}
	}
}

// awaitsUdev reports whether udev may yet rename a card, which it cannot once the card is up.
func awaitsUdev(card network.Card) bool {
	if _, err := os.Stat("/run/udev/queue"); err != nil {
		return false
	}
	index, _ := os.ReadFile("/sys/class/net/" + card.Name + "/ifindex")
	record, err := os.ReadFile("/run/udev/data/n" + strings.TrimSpace(string(index)))
	return err != nil || bytes.Contains(record, []byte("ID_RENAMING=1")) || bytes.Contains(record, []byte("ID_PROCESSING=1"))
}

func (b *Boot) openTemporaryNetwork() {
	temporary := &ephemeral.Network{Log: b.note, Cards: func() (names []string) {
		for _, card := range b.cards() {
			if !awaitsUdev(card) {
				names = append(names, card.Name)
			}
		}
		return names
	}}
	b.early.temporary = temporary
	b.Machine.Links = func(needs source.Needs) (links []source.Link) {
		for _, link := range temporary.Links(ephemeral.Methods(needs)) {
			links = append(links, source.Link(link))
		}
		return links
	}
}

func (b *Boot) closeTemporaryNetwork() {
	if b.early.temporary == nil {
		return
	}
	if err := b.early.temporary.Close(); err != nil {
		b.warn("the temporary network is not wholly undone: " + err.Error())
	}
	b.early.temporary, b.Machine.Links = nil, nil
}

// ask puts a question to a source, if the network is fit for it. With errLater,
// the source was not asked.
func ask[T any](ctx context.Context, b *Boot, src source.Source, question func(context.Context) (T, error)) (answer T, err error) {
	switch {
	case !src.Network():
		return question(ctx)
	case b.early != nil && (b.early.temporary == nil || src.Needs() == source.Needs{}):
		return answer, errLater
	case !b.live() || b.Agent.Policy.Platform.Network == policy.NetworkImage:
		return question(ctx)
	}
	patience := carrierWait
	if b.early != nil {
		patience = earlyCarrierWait
	}
	ctx, cancel := whileWired(ctx, patience)
	defer cancel()
	if answer, err = question(ctx); err != nil && errors.Is(context.Cause(ctx), errNoCarrier) {
		err = errNoCarrier
	}
	return answer, err
}

// explainUnreachable names the setting that would have brought the network up.
func (b *Boot) explainUnreachable(err error) error {
	// Retries keep only the text of their last error.
	if b.Agent.Policy.Platform.Network != policy.NetworkImage || !strings.Contains(err.Error(), syscall.ENETUNREACH.Error()) {
		return err
	}
	return fmt.Errorf("%w; if the image does not set up the network, set platform.network to dhcp or platform in the policy", err)
}

// networkDue reports whether the platform's network has yet to be read for this instance and these cards.
func (b *Boot) networkDue() bool {
	// A seed that does not give the instance its id can change under the same id.
	return !b.done(networkJob) || !slices.Equal(macsOf(b.cards()), b.setup.Cards) || b.setup.Seed != "" && b.setup.Seed != b.instanceSource
}

func setsNetwork(plan *dispatch.Plan) bool {
	return slices.ContainsFunc(plan.Steps, func(s dispatch.Step) bool { return s.Type == "text/x-network-config" })
}

// setNetworkLate is for a boot with no network stage, or one in which the platform did not answer.
func (b *Boot) setNetworkLate(ctx context.Context) error {
	if b.NetworkSet && b.done(networkJob) {
		return nil
	}
	return b.setNetwork(ctx)
}

// setNetwork sets up the platform's network, or else DHCP. It leaves alone what a
// bundle or the image has configured, and writes nothing if all is as it should be.
func (b *Boot) setNetwork(ctx context.Context) error {
	system, cards := network.Inspect(b.rootFS()), b.cards()
	planner, due := system.PlanDHCP, b.networkDue()
	var instance source.Instance
	var unanswered error
	if b.Agent.Policy.Platform.Network == policy.NetworkPlatform {
		if due {
			instance, unanswered = b.describe(ctx)
		}
		planner = func(cards []network.Card) (*network.Plan, error) { return system.PlanPlatform(instance.Network, cards) }
	}
	plan, err := planner(cards)
	if err != nil {
		return err
	}
	for _, warning := range plan.Warnings {
		b.warn(networkJob + ": " + warning)
	}
	if plan.Changed || b.DryRun {
		b.note("network from %s", strings.Join(append([]string{plan.Source}, plan.Summary...), "; "))
	}
	if plan.Changed && !b.DryRun {
		changed, err := plan.Write(b.Agent.Root)
		if changed && b.live() {
			err = plan.Activate(ctx, runProgram)
		}
		if err != nil {
			return err
		}
	}
	b.NetworkSet = true
	if due {
		b.setup.Cards, b.setup.Seed = macsOf(cards), b.seed
		b.setup.Done = slices.DeleteFunc(slices.Clone(b.setup.Done), func(name string) bool { return name == networkJob })
	}
	// "disabled" leaves no file, so the next boot has to read it again or it would set up DHCP.
	if unanswered == nil && (instance.Network == nil || !instance.Network.Disabled) {
		b.markDone(networkJob)
	}
	if errors.Is(unanswered, errLater) {
		return nil
	}
	return unanswered
}

func runProgram(ctx context.Context, args ...string) ([]byte, error) {
	cmd := exec.CommandContext(ctx, args[0], args[1:]...)
	cmd.WaitDelay = time.Second
	out, err := cmd.Output()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok && len(exit.Stderr) > 0 {
		err = fmt.Errorf("%w: %s", err, bytes.TrimSpace(exit.Stderr))
	}
	return out, err
}

func (b *Boot) rootFS() fs.FS { return b.root.FS() }

// live reports whether the root is the running system's. Under another, the jobs only write its files.
func (b *Boot) live() bool { return b.root.Live() }
