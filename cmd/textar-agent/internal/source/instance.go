//go:build linux

package source

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"slices"
	"strings"

	"golang.org/x/crypto/ssh"

	"github.com/textaragent/textar-agent/internal/host/network"
	"github.com/textaragent/textar-agent/internal/text/yamldoc"
)

// Parts selects the parts of an [Instance] to fetch. Combine them with |.
type Parts uint8

// The parts of an [Instance].
const (
	Hostname Parts = 1 << iota
	SSHKeys
	// Facts are the platform's names, the region, the zone and the addresses.
	Facts
	Network
)

// Instance is what a platform says about this machine. None of it is signed,
// so every value has been parsed or checked. A part is left at zero if it was
// not asked for, if the platform does not give it, or if it is unusable.
type Instance struct {
	// Hostname is a valid host name in lower case. It may include a domain.
	Hostname string
	// SSHKeys are lines for authorized_keys, with neither options nor comments.
	SSHKeys []string

	// FromUserData has the parts that came from a bare #cloud-config in a seed's user-data.
	FromUserData Parts

	// Platform is the source's name in a policy, such as "ec2". Cloud is the
	// name that cloud-init's templates know as cloud_name, such as "aws".
	Platform, Cloud string
	// Region and Zone hold only letters, digits and ". _ : -".
	Region, Zone string
	// PrivateIPv4, PublicIPv4 and IPv6 are the first address of each kind.
	PrivateIPv4, PublicIPv4, IPv6 netip.Addr

	// Network is nil where the platform leaves the network to DHCP.
	Network *network.Config

	// Warnings say why a part that was asked for is left out. They quote
	// nothing that the platform sent.
	Warnings []string
	// TimedOut is set if the platform did not answer in time, so that asking
	// again may give more. The context need not have ended: no try is begun
	// that would start after its deadline.
	TimedOut bool
}

// description is an Instance in the making. Its setters check their input and
// ignore the parts that are not wanted, so a source may set all that it has.
type description struct {
	Instance
	source string
	want   Parts
	outage bool
}

func (d *description) wants(parts Parts) bool { return d.want&parts != 0 }

// missing returns those of Hostname and SSHKeys that are wanted and not yet known.
func (d *description) missing() (parts Parts) {
	if d.Hostname == "" {
		parts |= Hostname
	}
	if d.SSHKeys == nil {
		parts |= SSHKeys
	}
	return parts & d.want
}

// maxWarnings keeps a damaged document from flooding the console.
const maxWarnings = 10

func (d *description) warn(format string, args ...any) {
	text := d.source + ": " + fmt.Sprintf(format, args...)
	if len(d.Warnings) < maxWarnings && !slices.Contains(d.Warnings, text) {
		d.Warnings = append(d.Warnings, text)
	}
}

// fail warns of an error. An outage makes every later request fail too, so it is told once.
func (d *description) fail(prefix string, err error) {
	timedOut := errors.Is(err, context.DeadlineExceeded) || errors.Is(err, context.Canceled)
	outage := timedOut || errors.Is(err, ErrNotPresent)
	if !outage || !d.outage {
		first, _, _ := strings.Cut(err.Error(), "\n")
		d.warn("%s%s", prefix, first)
	}
	d.outage, d.TimedOut = d.outage || outage, d.TimedOut || timedOut
}

// text reads a small file if one of the parts is wanted. It returns "" if there is none.
func (d *description) text(ctx context.Context, parts Parts, read readFunc, name string) string {
	if !d.wants(parts) {
		return ""
	}
	data, err := read(ctx, name, metaLimit)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		d.fail("", err)
	}
	return strings.TrimSpace(string(data))
}

// setHostname keeps the first name that is usable.
func (d *description) setHostname(name string) {
	name = strings.TrimSuffix(strings.TrimSpace(name), ".")
	if !d.wants(Hostname) || name == "" || d.Hostname != "" {
		return
	}
	// Some platforms give an address, whose first number would make a poor name.
	if addr, err := netip.ParseAddr(name); err == nil && addr.Is4() {
		name = "ip-" + strings.ReplaceAll(name, ".", "-")
	}
	bad := func(part string) bool {
		return len(part) > 63 || !yamldoc.IsWord(part, "-") || strings.HasSuffix(part, "-")
	}
	if len(name) > 253 || slices.ContainsFunc(strings.Split(name, "."), bad) {
		d.warn("the host name is left out: each part of it must be 1 to 63 letters, digits and inner hyphens")
		return
	}
	d.Hostname = strings.ToLower(name)
}

// maxKeys is far more than any platform's console lets one add by hand.
const maxKeys = 1000

// addKeys takes texts of one key a line.
func (d *description) addKeys(texts ...string) {
	if !d.wants(SSHKeys) {
		return
	}
	for line := range strings.Lines(strings.Join(texts, "\n")) {
		if line = strings.TrimSpace(line); line == "" || line[0] == '#' {
			continue
		}
		key, _, options, _, err := ssh.ParseAuthorizedKey([]byte(line))
		switch {
		case err != nil:
			d.warn("an SSH key is left out: it is not a public key in OpenSSH's format")
		case len(options) > 0:
			// Without its options, the key would allow more than its owner meant.
			d.warn("the SSH key %s is left out: it has options, which only a signed bundle may set", ssh.FingerprintSHA256(key))
		case len(d.SSHKeys) == maxKeys:
			d.warn("only the first %d SSH keys are used", maxKeys)
		default:
			if printed := strings.TrimSpace(string(ssh.MarshalAuthorizedKey(key))); !slices.Contains(d.SSHKeys, printed) {
				d.SSHKeys = append(d.SSHKeys, printed)
			}
		}
	}
}

func (d *description) setPlace(region, zone string) {
	d.Region, d.Zone = cmp.Or(d.Region, d.word("region", region)), cmp.Or(d.Zone, d.word("zone", zone))
}

func (d *description) setCloud(name string) { d.Cloud = cmp.Or(d.word("cloud's name", name), d.Cloud) }

func (d *description) word(what, text string) string {
	if !d.wants(Facts) || text == "" {
		return ""
	}
	if len(text) > 255 || !yamldoc.IsWord(text, "._:-") {
		d.warn("the %s is left out: it may hold only letters, digits and . _ : -", what)
		return ""
	}
	return text
}

// addPrivate and addPublic take addresses of either family, with or without a
// prefix length, and keep the first of each kind.
func (d *description) addPrivate(addresses ...string) { d.addAddresses(&d.PrivateIPv4, addresses) }
func (d *description) addPublic(addresses ...string)  { d.addAddresses(&d.PublicIPv4, addresses) }

// addByRange is for a platform that does not say which addresses are private.
func (d *description) addByRange(addresses ...string) {
	for _, text := range addresses {
		if addr, _ := netip.ParseAddr(text); addr.IsPrivate() {
			d.addPrivate(text)
		} else if !addr.IsLinkLocalUnicast() && !addr.IsLoopback() {
			d.addPublic(text)
		}
	}
}

func (d *description) addAddresses(ipv4 *netip.Addr, addresses []string) {
	for _, text := range addresses {
		if text == "" || !d.wants(Facts) {
			continue
		}
		text, _, _ = strings.Cut(text, "/")
		switch addr, err := netip.ParseAddr(text); {
		case err != nil || addr.Zone() != "":
			d.warn("an address is left out: it is not an IP address")
		case addr.Is4():
			*ipv4 = cmp.Or(*ipv4, addr)
		default:
			d.IPv6 = cmp.Or(d.IPv6, addr)
		}
	}
}

// beforeLast returns the text before the last hyphen, which makes a region of a zone.
func beforeLast(zone string) string { return zone[:max(strings.LastIndex(zone, "-"), 0)] }
