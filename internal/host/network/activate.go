package network

import (
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
	"time"
)

// Exec runs a program of the running system, and returns its standard output.
type Exec func(ctx context.Context, args ...string) ([]byte, error)

// commandTimeout bounds each command, so that none can hang the boot.
const commandTimeout = time.Minute

// A profile is one of NetworkManager's connections, and the card to put it on.
type profile struct {
	by, name string // "uuid" or "id", and its value
	card     string
	// order puts a bond or bridge before its members, and a VLAN after its parent.
	order int
	// needed makes it an error if the profile cannot be brought up. A virtual
	// device whose cards are not ready comes up by itself when they are.
	needed bool
	// wait is how many seconds to give the profile to come up.
	wait int
}

func (p *Plan) addProfiles(l *link, from origin, all []link) {
	next := profile{by: "uuid", name: from.uuid(l.ID), order: map[Kind]int{Bridge: 0, Bond: 1, Ethernet: 2, VLAN: 3}[l.Kind], needed: l.Kind == Ethernet && l.master == nil}
	if l.Kind != Ethernet && !l.Manual {
		p.profiles = append(p.profiles, next)
	}
	for _, card := range l.cards {
		if l.pattern() && slices.ContainsFunc(all, func(other link) bool { return !other.pattern() && other.selects(card) }) {
			continue // the card has a profile of its own
		}
		next.card = when(l.pattern() && l.Rename == "", card.Name)
		// A card with no carrier cannot be brought up, and connects when it gets one.
		if !l.Manual && (card.Carrier || !card.Up) {
			p.profiles = append(p.profiles, next)
		}
	}
}

// tell notes who must hear that a file has changed.
func (p *Plan) tell(file string) {
	switch dir := path.Dir(file); {
	case dir == netplanDir:
		p.netplan = true
	case path.Ext(file) == ".link":
		p.udev = true
	case strings.HasPrefix(file, networkdDir+"/"):
		p.ifRunning = append(p.ifRunning, Networkd)
	case dir == keyfileDir:
		p.ifRunning = append(p.ifRunning, NetworkManager)
	}
}

// Activate puts the written files into effect on the running system. It renames
// the cards that are down, and starts the daemon or has a running one read its
// files again. It waits for no job, so it can be called before the network and
// D-Bus are up.
func (p *Plan) Activate(ctx context.Context, exec Exec) error {
	run := func(args ...string) (string, error) {
		ctx, cancel := context.WithTimeout(ctx, commandTimeout)
		defer cancel()
		out, err := exec(ctx, args...)
		if err != nil {
			err = fmt.Errorf("%s: %w", strings.Join(args, " "), err)
		}
		return strings.TrimSpace(string(out)), err
	}
	if p.netplan && p.system.Netplan {
		if _, err := run("netplan", "generate"); err != nil {
			return err
		}
	}
	p.rename(run)
	p.deleteObsolete(run)
	if len(p.cards) > 1 && p.system.enabled(waitOnline) && slices.ContainsFunc(p.Files, func(f File) bool { return path.Dir(f.Path) == waitOnlineDir }) {
		_, _ = run("systemctl", "daemon-reload") // without it, this one boot may wait for every card
	}
	var errs []error
	for _, daemon := range distinct(slices.Concat(p.daemons, p.ifRunning)) {
		if p.BeforeDaemon && p.enabled && daemon == p.system.Daemon && !daemon.hasRun(p.system.root) {
			continue
		}
		state, err := run("systemctl", "show", "--property=ActiveState", "--value", daemon.unit())
		switch {
		case err != nil:
		case state != "active" && state != "activating" && state != "reloading":
			if slices.Contains(p.daemons, daemon) {
				_, err = run("systemctl", "start", "--no-block", daemon.unit())
			}
		case p.netplan && p.system.Netplan:
			_, err = run("netplan", "apply")
		case daemon == Networkd:
			err = p.reloadNetworkd(run)
		default:
			err = p.reloadNetworkManager(run)
		}
		errs = append(errs, err)
	}
	return errors.Join(errs...)
}

type runFunc func(args ...string) (string, error)

// rename has udev apply the .link files. Nothing depends on a name, so a
// failure costs only the name, and only until the next boot.
func (p *Plan) rename(run runFunc) {
	args := []string{"udevadm", "trigger", "--action=add", "--settle"}
	// A card may have been up only for a temporary lease when the plan was made.
	down := filter(p.renamed, func(c Card) bool {
		now, _ := readCard(p.system.root, c.Name)
		return !now.Up
	})
	for _, card := range down {
		args = append(args, "/sys/class/net/"+card.Name)
	}
	if p.udev || len(down) > 0 {
		if _, err := run("udevadm", "control", "--reload"); err == nil && len(down) > 0 {
			_, _ = run(args...)
		}
	}
}

// A virtualDevice is a bond, bridge or VLAN, and the daemon that made it.
type virtualDevice struct {
	name   string
	daemon Daemon
}

// deleteObsolete makes way for new virtual devices, since neither daemon
// changes one that exists. One that cannot be deleted lasts until the next boot.
func (p *Plan) deleteObsolete(run runFunc) {
	for _, device := range p.obsolete {
		switch {
		case !exists(p.system.root, "sys/class/net/"+device.name):
		case device.daemon == Networkd:
			_, _ = run("networkctl", "delete", device.name)
		default:
			_, _ = run("nmcli", "device", "delete", device.name)
		}
	}
}

func (p *Plan) reloadNetworkd(run runFunc) error {
	if _, err := run("networkctl", "reload"); err == nil {
		return nil
	}
	// Reloading needs D-Bus, which an image may lack.
	_, err := run("systemctl", "restart", "--no-block", Networkd.unit())
	return err
}

// reloadNetworkManager also brings each profile up, since a card that is
// connected keeps its old settings until then.
func (p *Plan) reloadNetworkManager(run runFunc) error {
	if _, err := run("nmcli", "connection", "reload"); err != nil {
		return err
	}
	var errs []error
	slices.SortStableFunc(p.profiles, func(a, b profile) int { return a.order - b.order })
	for _, next := range p.profiles {
		args := []string{"nmcli", "--wait", fmt.Sprint(next.wait), "connection", "up", next.by, next.name}
		if next.card != "" {
			args = append(args, "ifname", next.card)
		}
		if _, err := run(args...); next.needed {
			errs = append(errs, err)
		}
	}
	return errors.Join(errs...)
}
