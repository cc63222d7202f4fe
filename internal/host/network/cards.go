package network

import (
	"cmp"
	"io/fs"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// A Card is a network interface of the machine that a [Match] can select.
type Card struct {
	Name, Driver string
	// MAC is the address that the card came with, even inside a bond.
	MAC MAC
	// Virtual says that no hardware is behind it, as with a container's veth.
	// Such a card has no permanent address for the daemon to match.
	Virtual bool
	Up      bool
	// Carrier is only known of a card that is up.
	Carrier bool
}

// Cards lists the Ethernet cards under sys/class/net in root, in natural
// order with eth0 first. It leaves out bonds, bridges, VLANs, Wi-Fi, the host
// ends of containers' links, and a card that only backs another of the same
// MAC, as with Hyper-V's SR-IOV and virtio's failover.
//
// The result is not nil even if there is no card, since to the functions that
// take cards, nil means that they are not known.
func Cards(root fs.FS) []Card {
	cards := []Card{}
	entries, _ := fs.ReadDir(root, "sys/class/net")
	for _, entry := range entries {
		if card, ok := readCard(root, entry.Name()); ok {
			cards = append(cards, card)
		}
	}
	synthetic := map[MAC]bool{}
	for _, card := range cards {
		synthetic[card.MAC] = synthetic[card.MAC] || card.Driver == "hv_netvsc"
	}
	cards = slices.DeleteFunc(cards, func(c Card) bool { return synthetic[c.MAC] && c.Driver != "hv_netvsc" })
	slices.SortFunc(cards, func(a, b Card) int { return cmp.Compare(sortKey(a.Name), sortKey(b.Name)) })
	return cards
}

func readCard(root fs.FS, name string) (Card, bool) {
	dir := "sys/class/net/" + name + "/"
	read := func(file string) string {
		data, _ := fs.ReadFile(root, dir+file)
		return strings.TrimSpace(string(data))
	}
	mac, err := ParseMAC(cmp.Or(read("bonding_slave/perm_hwaddr"), read("address")))
	if err != nil || read("type") != "1" || !validName(name) {
		return Card{}, false
	}
	for _, kind := range []string{"bond", "bridge", "vlan", "wlan", "wwan", "vxlan"} {
		if slices.Contains(strings.Fields(read("uevent")), "DEVTYPE="+kind) {
			return Card{}, false
		}
	}
	card := Card{Name: name, MAC: mac, Carrier: read("carrier") == "1", Virtual: !exists(root, dir+"device")}
	flags, _ := strconv.ParseUint(read("flags"), 0, 32)
	card.Up = flags&1 != 0 // IFF_UP
	if driver, err := fs.ReadLink(root, dir+"device/driver"); err == nil {
		card.Driver = path.Base(driver)
	}
	// Only a failover or Hyper-V master has a device of its own.
	backsAnother := exists(root, dir+"master/device")
	return card, !backsAnother && (!card.Virtual || strings.HasPrefix(name, "e") || strings.HasPrefix(name, "host"))
}

func exists(root fs.FS, name string) bool {
	_, err := fs.Stat(root, name)
	return err == nil
}

var numbers = regexp.MustCompile(`[0-9]+`)

// sortKey puts eth0 first, and pads numbers so that ens3 comes before ens10.
func sortKey(name string) string {
	if name == "eth0" {
		return ""
	}
	return numbers.ReplaceAllStringFunc(name, func(n string) string { return strings.Repeat("0", 15-len(n)) + n })
}

// Selects reports whether the match holds for a card.
func (m Match) Selects(card Card) bool {
	return (m.MAC.IsZero() || m.MAC == card.MAC) && glob(m.Name, card.Name) && glob(m.Driver, card.Driver)
}

// glob reports whether s matches one of a list of shell patterns, or the list is empty.
func glob(patterns, s string) bool {
	return patterns == "" || slices.ContainsFunc(strings.Fields(patterns), func(pattern string) bool {
		ok, _ := path.Match(pattern, s)
		return ok
	})
}

// selects reports whether d is a card's device, before or after its rename.
func (d *Device) selects(card Card) bool {
	m := d.selector()
	if m.Name != "" && card.Name == d.Rename {
		m.Name = ""
	}
	return d.Kind == Ethernet && m.Selects(card)
}
