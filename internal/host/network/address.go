package network

import (
	"cmp"
	"encoding/hex"
	"errors"
	"net"
	"net/netip"
	"strconv"
	"strings"
)

// A MAC is an Ethernet address. The zero value stands for none.
type MAC [6]byte

func (m MAC) String() string { return net.HardwareAddr(m[:]).String() }

// IsZero reports whether m stands for no address.
func (m MAC) IsZero() bool { return m == MAC{} }

// ParseMAC reads an address in either case, with colons, hyphens or neither.
// It also takes the number that YAML 1.1 makes of an unquoted address such as
// 52:54:00:12:34:56, which it reads in base 60.
func ParseMAC(s string) (MAC, error) {
	var mac MAC
	if n, err := strconv.ParseUint(s, 10, 64); err == nil && len(s) >= 9 && len(s) <= 11 {
		for i := 5; i > 0; i-- {
			mac[i], n = byte(n%60/10<<4|n%10), n/60
		}
		if n > 0 && n < 100 {
			mac[0] = byte(n/10<<4 | n%10)
			return mac, nil
		}
	}
	raw, err := hex.DecodeString(s)
	if err != nil {
		raw, err = net.ParseMAC(s)
	}
	if err != nil || len(raw) != len(mac) || MAC(raw).IsZero() {
		return MAC{}, errors.New("not a MAC address such as 52:54:00:12:34:56")
	}
	return MAC(raw), nil
}

// ParseAddr reads one IP address, with no length and no zone.
func ParseAddr(s string) (netip.Addr, error) {
	addr, err := netip.ParseAddr(s)
	if err != nil || addr.Zone() != "" {
		return netip.Addr{}, errors.New("not an IP address")
	}
	return addr.Unmap(), nil
}

// ParsePrefix reads an address and its length, and keeps the host bits. The
// length follows a slash in address, or else is given by mask. Either may be
// a number or a netmask. With neither, it is 24 for IPv4 and 64 for IPv6.
func ParsePrefix(address, mask string) (netip.Prefix, error) {
	host, length, slash := strings.Cut(address, "/")
	addr, err := ParseAddr(host)
	if err != nil {
		return netip.Prefix{}, err
	}
	if !slash {
		length = cmp.Or(mask, "24")
		if addr.Is6() {
			length = cmp.Or(mask, "64")
		}
	}
	prefix := netip.PrefixFrom(addr, prefixLength(length, addr))
	if !prefix.IsValid() {
		return netip.Prefix{}, errors.New("the prefix length or netmask is not valid for this address")
	}
	return prefix, nil
}

// prefixLength reads a number, or a netmask of addr's family. It returns -1
// for anything else.
func prefixLength(s string, addr netip.Addr) int {
	if n, err := strconv.ParseUint(s, 10, 8); err == nil {
		return int(n)
	}
	mask, err := ParseAddr(s)
	if err != nil || mask.Is4() != addr.Is4() {
		return -1
	}
	ones, size := net.IPMask(mask.AsSlice()).Size()
	if size == 0 {
		return -1 // the mask has a gap
	}
	return ones
}
