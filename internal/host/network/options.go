package network

import (
	"errors"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/textaragent/textar-agent/internal/text/yamldoc"
)

// This file has the options of bonds and bridges, which each format spells in
// its own way.

// readDuration reads a time with a unit, or a bare number of the given unit.
func readDuration(v yamldoc.Value, unit string) time.Duration {
	return parsed(v, func(s string) (time.Duration, error) {
		if strings.Trim(s, "0123456789.") == "" {
			s += unit
		}
		d, err := time.ParseDuration(s)
		if err != nil || d < 0 || d > 1000*time.Hour {
			return 0, errors.New("not a time such as 100ms or 4s")
		}
		return d, nil
	})
}

func readMillis(v yamldoc.Value) time.Duration   { return readDuration(v, "ms") }
func readSeconds(v yamldoc.Value) *time.Duration { return new(readDuration(v, "s")) }

// A bondWord is an option of a bond that takes one of a few words, with the
// name that each format gives it.
type bondWord struct {
	kernel, netplan, networkd string
	value                     *string
	// choices are the kernel's words, in the order of its numbers for them.
	choices []string
}

func (b *BondOptions) words() []bondWord {
	modes := []string{"balance-rr", "active-backup", "balance-xor", "broadcast", "802.3ad", "balance-tlb", "balance-alb"}
	hashPolicies := []string{"layer2", "layer3+4", "layer2+3", "encap2+3", "encap3+4"}
	return []bondWord{
		{"mode", "mode", "Mode", &b.Mode, modes},
		{"lacp_rate", "lacp-rate", "LACPTransmitRate", &b.LACPRate, []string{"slow", "fast"}},
		{"xmit_hash_policy", "transmit-hash-policy", "TransmitHashPolicy", &b.HashPolicy, hashPolicies},
		{"ad_select", "ad-select", "AdSelect", &b.ADSelect, []string{"stable", "bandwidth", "count"}},
		{"fail_over_mac", "fail-over-mac-policy", "FailOverMACPolicy", &b.FailOverMAC, []string{"none", "active", "follow"}},
		{"primary_reselect", "primary-reselect-policy", "PrimaryReselectPolicy", &b.PrimaryReselect, []string{"always", "better", "failure"}},
		{"arp_validate", "arp-validate", "ARPValidate", &b.ARPValidate, []string{"none", "active", "backup", "all"}},
	}
}

// read takes the option's word, or the number that the kernel has for it.
func (w bondWord) read(v yamldoc.Value) {
	if n, err := strconv.Atoi(v.Raw()); err == nil && n >= 0 && n < len(w.choices) {
		*w.value = w.choices[n]
	} else {
		*w.value = v.Choice(w.choices...)
	}
}

// kernelBondKeys reads a bond's options under the kernel's names.
func kernelBondKeys(b *BondOptions) keys {
	known := keys{
		"miimon":        set(&b.MIIMonitor, readMillis),
		"updelay":       set(&b.UpDelay, readMillis),
		"downdelay":     set(&b.DownDelay, readMillis),
		"arp_interval":  set(&b.ARPInterval, readMillis),
		"arp_ip_target": each(&b.ARPTargets, readAddr),
		"min_links":     set(&b.MinLinks, readNumber),
		"num_grat_arp":  set(&b.GratuitousARP, readNumber),
		"primary":       set(&b.Primary, readID),
	}.with("slaves master", ignore) // ifupdown's way to list the members again
	for _, word := range b.words() {
		known[word.kernel] = word.read
	}
	return known
}

// v1BondKeys takes each option with "bond-", "bond_" or nothing before it,
// and with hyphens or underscores.
func v1BondKeys(b *BondOptions) keys {
	known := keys{}
	for name, action := range kernelBondKeys(b) {
		for _, prefix := range []string{"", "bond-", "bond_"} {
			known[prefix+name], known[prefix+strings.ReplaceAll(name, "_", "-")] = action, action
		}
	}
	return known
}

func (r *reader) v2BondKeys(b *BondOptions) keys {
	known := keys{
		"mii-monitor-interval": set(&b.MIIMonitor, readMillis),
		"up-delay":             set(&b.UpDelay, readMillis),
		"down-delay":           set(&b.DownDelay, readMillis),
		"arp-interval":         set(&b.ARPInterval, readMillis),
		"arp-ip-targets":       each(&b.ARPTargets, readAddr),
		"min-links":            set(&b.MinLinks, readNumber),
		"primary":              set(&b.Primary, readID),
	}.with("gratuitous-arp gratuitious-arp", set(&b.GratuitousARP, readNumber)). //nolint:misspell // netplan takes both
											with("all-members-active all-slaves-active arp-all-targets packets-per-member packets-per-slave resend-igmp learn-packet-interval", r.netplanOnly)
	for _, word := range b.words() {
		known[word.netplan] = word.read
	}
	mode := known["mode"]
	known["mode"] = func(v yamldoc.Value) {
		if slices.Contains([]string{"balance-tcp", "balance-slb"}, v.Raw()) {
			r.netplanOnly(v) // Open vSwitch's modes
		} else {
			mode(v)
		}
	}
	return known
}

func (r *reader) v1BridgeKeys(b *BridgeOptions) keys {
	return keys{
		"bridge_stp":        set(&b.STP, readToggle),
		"bridge_bridgeprio": set(&b.Priority, readOptional),
		"bridge_fd":         set(&b.ForwardDelay, readSeconds),
		"bridge_hello":      set(&b.HelloTime, readSeconds),
		"bridge_maxage":     set(&b.MaxAge, readSeconds),
		"bridge_ageing":     set(&b.Ageing, readSeconds),
	}.with("bridge_gcint bridge_hw bridge_maxwait bridge_pathcost bridge_portprio bridge_ports bridge_waitport", func(v yamldoc.Value) {
		r.warn(v, "is not supported, and is ignored")
	})
}

func (r *reader) v2BridgeKeys(b *BridgeOptions) keys {
	return keys{
		"stp":           set(&b.STP, readToggle),
		"priority":      set(&b.Priority, readOptional),
		"forward-delay": set(&b.ForwardDelay, readSeconds),
		"hello-time":    set(&b.HelloTime, readSeconds),
		"max-age":       set(&b.MaxAge, readSeconds),
	}.with("ageing-time aging-time", set(&b.Ageing, readSeconds)).with("path-cost port-priority", r.netplanOnly)
}
