//go:build linux

package setup

import (
	"context"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source"
	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/host/network"
	"github.com/textaragent/textar-agent/internal/provision"
	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/policy"
)

const networkJob = "platform.network"

// ManagesNetwork reports whether the agent sets up a network where the bundle does not.
func (m Machine) ManagesNetwork() bool {
	return m.Policy.Platform.Network != policy.NetworkImage && !m.BesideCloudInit
}

// HasNetwork reports whether an earlier boot of this instance has set up the network that the policy asks for.
func (m Machine) HasNetwork() bool {
	last := m.record(networkJob)
	return last == m.networkRecord() || last == state.DoneByOlderAgent
}

// networkRecord names the settings that the network was made by, so that it is made again when they change.
func (m Machine) networkRecord() string {
	if m.Policy.Platform.Network == policy.NetworkPlatform {
		return done + "=platform" + [...]string{policy.NTPImage: "", policy.NTPDHCP: ",ntp", policy.NTPNone: ",no-ntp"}[m.Policy.Platform.NTP]
	}
	return done + "=dhcp"
}

// beliefOf returns what the policy lets a DHCP server set, besides addresses, routes and name servers.
func beliefOf(p policy.Platform) network.Belief {
	belief := network.Belief{
		Hostname: network.Off,
		NTP:      [...]network.Toggle{policy.NTPImage: network.Unset, policy.NTPDHCP: network.On, policy.NTPNone: network.Off}[p.NTP],
	}
	if p.Hostname {
		belief.Hostname = network.On
	}
	return belief
}

// HasCardsOfLastBoot reports whether the cards are those for which the network was set up.
func (m Machine) HasCardsOfLastBoot(cards []network.Card) bool {
	return macsOf(cards) == m.record(state.CardsRecord)
}

// NetworkDue reports whether the platform's network has yet to be read for this instance and these cards.
func (m Machine) NetworkDue(live bool) bool {
	// A seed that does not give the instance its id can change under the same id.
	seed := m.record(state.SeedRecord)
	return !m.HasNetwork() || !m.HasCardsOfLastBoot(provision.Cards(live)) || seed != "" && seed != m.State.InstanceSource
}

func macsOf(cards []network.Card) string {
	var macs []string
	for _, card := range cards {
		macs = append(macs, card.MAC.String())
	}
	slices.Sort(macs)
	return strings.Join(macs, " ")
}

// planNetwork sets up the platform's network, or else DHCP. It leaves alone what a
// bundle or the image has configured, and writes nothing if all is as it should be.
func (m Machine) planNetwork(ctx context.Context, req *dispatch.Request, _ dispatch.Claims) (effects dispatch.JobEffects, err error) {
	system, cards := network.InspectPlanned(req.Root, req), provision.Cards(req.Live)
	system.Belief = beliefOf(m.Policy.Platform)
	fromPlatform := m.Policy.Platform.Network == policy.NetworkPlatform
	// What the platform said while a signed network stood in its way has left no file.
	due := m.NetworkDue(req.Live) || req.Planned(ownerFile) != nil
	platform, answered := Description{}, true
	if due && fromPlatform {
		platform, answered = m.describe(ctx, req, source.Network)
	}
	var plan *network.Plan
	if fromPlatform {
		plan, err = system.PlanPlatform(platform.Network, cards)
	} else {
		plan, err = system.PlanDHCP(cards)
	}
	if err != nil {
		return effects, err
	}
	for _, warning := range plan.Warnings {
		req.Warn(dispatch.Position{}, "%s", warning)
	}
	plan.BeforeDaemon = m.BeforeDaemon
	effects.Actions = networkSteps(req, plan, "network from "+strings.Join(append([]string{plan.Source}, plan.Summary...), "; "))

	effects.Records = map[string]string{networkJob: m.networkRecord()}
	if due {
		effects.Records[state.CardsRecord], effects.Records[state.SeedRecord] = macsOf(cards), platform.Seed
	}
	// "disabled" leaves no file, so the next boot has to read it again or it would set up DHCP.
	if !answered || platform.Network != nil && platform.Network.Disabled {
		effects.Records[networkJob] = ""
	}
	return effects, nil
}

func networkSteps(req *dispatch.Request, plan *network.Plan, summary string) []dispatch.Action {
	if !plan.Changed {
		return nil
	}
	steps := transaction("files", summary, provision.NetworkFiles(plan))
	if req.Live {
		steps = append(steps, dispatch.Action{ID: "activate", Summary: "put the network into effect", Run: provision.WithNetworkTools(plan.Activate)})
	}
	return steps
}
