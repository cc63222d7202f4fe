//go:build linux

package boot

import (
	"testing"

	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/internal/test/agenttest"
	"github.com/textaragent/textar-agent/textar"
)

func TestThePlatformsNameServersLeaveASignedResolvConf(t *testing.T) {
	const signed = "nameserver 192.0.2.53\n"
	m := newStandalone(t)
	m.write(seedDir+"network-config", "version: 2\nethernets: {eth0: {addresses: [nonsense]}}\n")
	m.seed("1", m.ops.Sign(agenttest.Bundle(t, agenttest.Entry{Header: textar.Header{Name: "etc/resolv.conf"}, Content: signed})))
	m.boots(state.Done, "")
	m.write(seedDir+"network-config", "version: 2\nethernets: {eth0: {addresses: [192.0.2.10/24], nameservers: {addresses: [192.0.2.66]}}}\n")
	m.seed("2", nil)
	if m.boots(state.NothingToDo, ""); m.read("etc/resolv.conf") != signed {
		t.Errorf("it holds %q", m.read("etc/resolv.conf"))
	}
}
