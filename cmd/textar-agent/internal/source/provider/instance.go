//go:build linux

package provider

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"path"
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

// If returns the parts if they are wanted, and otherwise none.
func (p Parts) If(wanted bool) Parts {
	if wanted {
		return p
	}
	return 0
}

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

	// Warnings say why a part that was asked for is left out. They may name a field,
	// but quote no value that the platform sent.
	Warnings []string
	// TimedOut is set if the platform did not answer in time, so that asking
	// again may give more. The context need not have ended: no try is begun
	// that would start after its deadline.
	TimedOut bool
}

// Description is an Instance in the making. Its setters check their input and
// ignore the parts that are not wanted, so a source may set all that it has.
type Description struct {
	Instance
	// Source names the source in warnings.
	Source string
	Want   Parts
	outage bool
}

// Wants reports whether any of the parts is wanted.
func (d *Description) Wants(parts Parts) bool { return d.Want&parts != 0 }

// Missing returns those of Hostname and SSHKeys that are wanted and not yet known.
func (d *Description) Missing() Parts {
	return d.Want & (Hostname.If(d.Hostname == "") | SSHKeys.If(d.SSHKeys == nil))
}

// maxWarnings keeps a damaged document from flooding the console.
const maxWarnings = 10

// Warn adds a warning, which must quote nothing that the platform sent.
func (d *Description) Warn(format string, args ...any) {
	text := d.Source + ": " + fmt.Sprintf(format, args...)
	if len(d.Warnings) < maxWarnings && !slices.Contains(d.Warnings, text) {
		d.Warnings = append(d.Warnings, text)
	}
}

// Fail warns of an error. An outage makes every later request fail too, so it is told once.
func (d *Description) Fail(prefix string, err error) {
	timedOut := errors.Is(err, context.DeadlineExceeded) || errors.Is(err, context.Canceled)
	outage := timedOut || errors.Is(err, ErrNotPresent)
	if !outage || !d.outage {
		first, _, _ := strings.Cut(err.Error(), "\n")
		d.Warn("%s%s", prefix, first)
	}
	d.outage, d.TimedOut = d.outage || outage, d.TimedOut || timedOut
}

// Text reads a small file if one of the parts is wanted. It returns "" if there is none.
func (d *Description) Text(ctx context.Context, parts Parts, read ReadFunc, name string) string {
	if !d.Wants(parts) {
		return ""
	}
	data, err := read(ctx, name, MetaLimit)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		d.Fail("", err)
	}
	return strings.TrimSpace(string(data))
}

// SetHostname keeps the first name that is usable.
func (d *Description) SetHostname(name string) {
	name = strings.TrimSuffix(strings.TrimSpace(name), ".")
	if !d.Wants(Hostname) || name == "" || d.Hostname != "" {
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
		d.Warn("the host name is left out: each part of it must be 1 to 63 letters, digits and inner hyphens")
		return
	}
	d.Hostname = strings.ToLower(name)
}

// maxKeys is far more than any platform's console lets one add by hand.
const maxKeys = 1000

// AddKeys takes texts of one key a line.
func (d *Description) AddKeys(texts ...string) {
	if !d.Wants(SSHKeys) {
		return
	}
	for line := range strings.Lines(strings.Join(texts, "\n")) {
		line = strings.TrimSpace(line)
		if line == "" || line[0] == '#' {
			continue
		}
		key, _, options, _, err := ssh.ParseAuthorizedKey([]byte(line))
		switch {
		case err != nil:
			d.Warn("an SSH key is left out: it is not a public key in OpenSSH's format")
		case len(options) > 0:
			// Without its options, the key would allow more than its owner meant.
			d.Warn("the SSH key %s is left out: it has options, which only a signed bundle may set", ssh.FingerprintSHA256(key))
		case len(d.SSHKeys) == maxKeys:
			d.Warn("only the first %d SSH keys are used", maxKeys)
		default:
			if printed := strings.TrimSpace(string(ssh.MarshalAuthorizedKey(key))); !slices.Contains(d.SSHKeys, printed) {
				d.SSHKeys = append(d.SSHKeys, printed)
			}
		}
	}
}

// SetPlace keeps the first region and the first zone that are usable.
func (d *Description) SetPlace(region, zone string) {
	d.Region, d.Zone = cmp.Or(d.Region, d.fact("region", region)), cmp.Or(d.Zone, d.fact("zone", zone))
}

// SetPlatform replaces the names that the source's kind gives, where these are usable.
func (d *Description) SetPlatform(platform, cloud string) {
	d.Cloud = cmp.Or(d.fact("cloud's name", cloud), d.Cloud)
	d.Platform = cmp.Or(d.fact("platform's name", platform), d.Platform)
}

func (d *Description) fact(what, text string) string {
	if !d.Wants(Facts) || text == "" {
		return ""
	}
	if len(text) > 255 || !yamldoc.IsWord(text, "._:-") {
		d.Warn("the %s is left out: it may hold only letters, digits and . _ : -", what)
		return ""
	}
	return text
}

// AddPrivate takes addresses of either family, with or without a prefix length,
// and keeps the first of each kind.
func (d *Description) AddPrivate(addresses ...string) { d.addAddresses(&d.PrivateIPv4, addresses) }

// AddPublic is like [Description.AddPrivate].
func (d *Description) AddPublic(addresses ...string) { d.addAddresses(&d.PublicIPv4, addresses) }

// AddByRange is for a platform that does not say which addresses are private.
func (d *Description) AddByRange(addresses ...string) {
	for _, text := range addresses {
		if addr, _ := netip.ParseAddr(text); addr.IsPrivate() {
			d.AddPrivate(text)
		} else if !addr.IsLinkLocalUnicast() && !addr.IsLoopback() {
			d.AddPublic(text)
		}
	}
}

func (d *Description) addAddresses(ipv4 *netip.Addr, addresses []string) {
	for _, text := range addresses {
		if text == "" || !d.Wants(Facts) {
			continue
		}
		text, _, _ = strings.Cut(text, "/")
		switch addr, err := netip.ParseAddr(text); {
		case err != nil || addr.Zone() != "":
			d.Warn("an address is left out: it is not an IP address")
		case addr.Is4():
			*ipv4 = cmp.Or(*ipv4, addr)
		default:
			d.IPv6 = cmp.Or(d.IPv6, addr)
		}
	}
}

// ReadNetwork reads a file that is a whole network document, if there is one.
func (d *Description) ReadNetwork(ctx context.Context, read ReadFunc, name string, parse func([]byte) (*network.Config, error)) {
	if !d.Wants(Network | Facts) {
		return
	}
	data, err := read(ctx, name, network.MaxSize)
	if errors.Is(err, fs.ErrNotExist) || err == nil && len(bytes.TrimSpace(data)) == 0 {
		return
	}
	var config *network.Config
	if err == nil {
		config, err = parse(data)
	}
	d.TakeNetwork(name, config, err)
}

// TakeNetwork is [Description.SetNetwork] for a platform that gives its addresses nowhere else.
func (d *Description) TakeNetwork(name string, config *network.Config, err error) {
	d.SetNetwork(name, config, err)
	if err != nil {
		return
	}
	for _, device := range config.Devices {
		for _, prefix := range device.Addresses {
			d.AddByRange(prefix.Addr().String())
		}
	}
}

// SetNetwork takes a network whole or not at all, since a part of one can leave
// a machine worse off than DHCP does.
func (d *Description) SetNetwork(name string, config *network.Config, err error) {
	if !d.Wants(Network) {
		return
	}
	if err == nil {
		err = config.Validate()
	}
	switch {
	case err != nil:
		d.Fail("the network is left out: "+path.Base(name)+": ", err)
	case len(config.Devices) > 0 || config.Disabled:
		d.Network = config
	default:
		for _, warning := range config.Warnings { // no plan is made that would show them
			d.Warn("%s: %s", path.Base(name), warning)
		}
	}
}
