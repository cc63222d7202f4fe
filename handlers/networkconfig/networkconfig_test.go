//go:build linux

package networkconfig

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/host/network"
	"github.com/textaragent/textar-agent/internal/test/agenttest"
	"github.com/textaragent/textar-agent/textar"
)

const static = "ethernets:\n  eth0: {addresses: [192.0.2.7/32], gateway4: 198.51.100.1}\n  eth1: {dhcp4: true}\n"

// newAgent returns an agent whose root has networkd, which is not enabled, and some more empty files.
func newAgent(t *testing.T, files ...string) *dispatch.Agent {
	t.Helper()
	a := agenttest.New(t)
	Register(a.Handlers)
	for _, name := range append(files, "usr/lib/systemd/system/systemd-networkd.service") {
		name = filepath.Join(a.Root, name)
		if err := errors.Join(os.MkdirAll(filepath.Dir(name), 0o755), os.WriteFile(name, nil, 0o644)); err != nil {
			t.Fatal(err)
		}
	}
	return a
}

func document(name, text string) agenttest.Entry {
	return agenttest.Entry{Header: textar.Header{Name: name, Type: network.MediaType}, Content: text}
}

func TestApply(t *testing.T) {
	a := newAgent(t)
	apply := func(text, wantSummary, wantFiles string) {
		t.Helper()
		plan, err := a.Apply(t.Context(), "b", agenttest.Bundle(t, document("net", text)))
		if err != nil {
			t.Fatal(err)
		}
		// Under another root, nothing may be run.
		if len(plan.Steps) != 1 || plan.Steps[0].Phase != dispatch.Network || plan.Steps[0].Summary != wantSummary {
			t.Errorf("the steps are %+v, want %q", plan.Steps, wantSummary)
		}
		dir := filepath.Join(a.Root, "etc/systemd/network") + "/"
		files, _ := filepath.Glob(dir + "*")
		if got := strings.ReplaceAll(strings.Join(files, " "), dir, ""); got != wantFiles {
			t.Errorf("the files are %q, want %q", got, wantFiles)
		}
	}
	apply(static, "set up eth0: 192.0.2.7/32, gateway 198.51.100.1 (on-link); eth1: DHCPv4", "03-textar-signed-eth0.network 03-textar-signed-eth1.network")
	if _, err := os.Lstat(filepath.Join(a.Root, "etc/systemd/system/multi-user.target.wants/systemd-networkd.service")); err != nil {
		t.Error(err)
	}
	apply("ethernets: {eth1: {dhcp6: true}}\n", "set up eth1: DHCPv6", "03-textar-signed-eth1.network")
	apply("version: 2\n", "remove the network of an earlier bundle", "")
}

func TestRefusal(t *testing.T) {
	const wifi = "version: 2\nwifis:\n  wlan0: {access-points: {home: {}}}\n"
	for want, entries := range map[string][]agenttest.Entry{
		"b:4: net: ethernets.eth0.dhcp: is not a known key":    {document("net", "ethernets:\n  eth0: {dhcp: true}\n")},
		"b:4: net: wifis: can only be carried out by netplan":  {document("net", wifi)},
		"other: a bundle can have only one entry of this type": {document("net", static), document("other", static)},
	} {
		a := newAgent(t)
		_, err := a.Apply(t.Context(), "b", agenttest.Bundle(t, entries...))
		if _, refused := errors.AsType[dispatch.Problems](err); !refused || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
		if _, err := os.Stat(filepath.Join(a.Root, "etc")); err == nil {
			t.Errorf("%s: the root has changed", want)
		}
	}
	if _, err := newAgent(t, "usr/sbin/netplan").Apply(t.Context(), "b", agenttest.Bundle(t, document("net", wifi))); err != nil {
		t.Errorf("with netplan: %v", err)
	}
}

func TestNoRoot(t *testing.T) {
	check := func(text string) (dispatch.Effects, error) {
		b, err := textar.Parse(agenttest.Bundle(t, document("net", text)), 10)
		if err != nil {
			t.Fatal(err)
		}
		return plan(t.Context(), &dispatch.Request{Entry: b.Entries[0], NoRoot: true})
	}
	if effects, err := check(static + "tunnels: {wg0: {mode: wireguard}}\n"); err != nil || len(effects.Warnings) > 0 {
		t.Errorf("a sound document gives %v, %v", effects.Warnings, err)
	}
	if effects, _ := check("ethernets: {eth0: {}}\n"); len(effects.Warnings) != 1 {
		t.Errorf("a document with no address gives %v", effects.Warnings)
	}
	if _, err := check("version: 3\n"); err == nil {
		t.Error("a mistake went unnoticed")
	}
}
