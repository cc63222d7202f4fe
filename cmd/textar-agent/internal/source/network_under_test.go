//go:build linux

package source

import (
	"strings"
	"testing"
)

// Refusing the repeats would take memory by their square.
func TestRepeatedKeysBesideTheNetworkAreNotCompared(t *testing.T) {
	config, err := parseNetworkUnder("network", "network: {version: 2, ethernets: {eth0: {dhcp4: true}}}\n"+strings.Repeat("a: 1\n", 500))
	if err != nil || len(config.Devices) != 1 {
		t.Errorf("got %+v, %v", config, err)
	}
}
