//go:build linux

package source

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/provider"
	"github.com/textaragent/textar-agent/policy"
)

const gceInstance, gceProject = "/computeMetadata/v1/instance/", "/computeMetadata/v1/project/"

func TestSlowStartAndNoProxy(t *testing.T) {
	for _, c := range mockClouds() {
		if c.name == "nocloud" || c.name == "lxd" {
			continue
		}
		m := newMachine(t, nil)
		mock, loopback := strings.TrimPrefix(serve(t, c.handler(c.files(t), c.body("data"))), "http://"), m.Dial
		var dials atomic.Int64
		m.Dial = func(ctx context.Context, network, address string) (net.Conn, error) {
			if address != "mock.test:80" {
				t.Errorf("%s dialled %s", c.name, address)
			}
			if dials.Add(1) <= 3 {
				return nil, syscall.ECONNREFUSED
			}
			return loopback(ctx, network, mock)
		}
		wantData(t, only(t, m, policy.Source{Name: c.name, Endpoint: "http://mock.test"}), "data")
	}
}

// changed returns a platform's source, with some of its mock's files replaced.
func changed(t *testing.T, m *Machine, name string, changes tree) Source {
	c := mockNamed(name)
	files := c.files(t)
	maps.Copy(files, changes)
	return c.source(t, m, c.handler(files))
}

func TestDigitalOceanSerial(t *testing.T) {
	m := newMachine(t, tree{dmiDir + "product_serial": "2756\n"})
	wantID(t, only(t, m, policy.Source{Name: "digitalocean", Endpoint: site(t, nil)}), "2756")
}

func TestEC2Tokens(t *testing.T) {
	// with makes a service that takes only the given token.
	with := func(put http.HandlerFunc, valid string) Source {
		url := serve(t, func(w http.ResponseWriter, r *http.Request) {
			switch {
			case r.Method == "PUT":
				put(w, r)
			case r.Header.Get("X-aws-ec2-metadata-token") != valid:
				w.WriteHeader(http.StatusUnauthorized)
			default:
				fmt.Fprint(w, "reply")
			}
		})
		return only(t, newMachine(t, nil), policy.Source{Name: "ec2", Endpoint: url})
	}
	var issued atomic.Int64
	issue := func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "SECRET", issued.Add(1)) }

	expired := with(issue, "SECRET2")
	wantData(t, expired, "reply")
	wantID(t, expired, "reply")
	if issued.Load() != 2 {
		t.Errorf("%d tokens were issued, want one that expired and one that is kept", issued.Load())
	}
	_, err := with(issue, "none").UserData(t.Context())
	wantError(t, err, "401")
	_, err = with(status(200), "none").UserData(t.Context())
	wantError(t, err, "not a token")
	wantData(t, with(status(404), ""), "reply")
	if _, err := with(status(403), "").InstanceID(t.Context()); !errors.Is(err, ErrNotPresent) {
		t.Errorf("switched off: %v", err)
	}
}

func TestOpenStackDoesNotKnowThePortYet(t *testing.T) {
	c := mockNamed("openstack")
	m, h := newMachine(t, nil), c.handler(c.files(t), text("data"))
	var requests atomic.Int64
	wantData(t, c.source(t, m, func(w http.ResponseWriter, r *http.Request) {
		if requests.Add(1) <= 3 {
			w.WriteHeader(http.StatusNotFound)
		} else {
			h(w, r)
		}
	}), "data")
	if _, err := c.source(t, m, status(404)).UserData(soonOver(t)); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("a 404 for everything must be a failure: %v", err)
	}
	// One image for several clouds may list them all.
	wantData(t, c.source(t, newMachine(t, tree{dmiDir + "sys_vendor": "Amazon EC2"}), status(404)), "")
}

func TestGCEEncoding(t *testing.T) {
	const data = gceInstance + "attributes/user-data"
	m, full := newMachine(t, nil), strings.Repeat("\xff", 100)
	wantData(t, changed(t, m, "gce", tree{data: base64.StdEncoding.EncodeToString([]byte(full)) + "\n", data + "-encoding": "base64"}), full)
	wantData(t, changed(t, m, "gce", tree{data: "AAAA"}), "AAAA")
	_, err := changed(t, m, "gce", tree{data: "<SECRET>", data + "-encoding": "base64"}).UserData(t.Context())
	wantError(t, err, "base64")
}

func TestGCEKeys(t *testing.T) {
	const instance, project = gceInstance + "attributes/", gceProject + "attributes/"
	for _, c := range []struct {
		changes tree
		want    string
	}{
		{tree{instance + "block-project-ssh-keys": "TRUE"}, "key KEY1\n"},
		{tree{instance + "block-project-ssh-keys": "1"}, "key KEY1\n"},
		{tree{instance + "block-project-ssh-keys": "Yes"}, "key KEY1\n"},
		{tree{project + "ssh-keys": "ben:" + key2 + ` google-ssh {"expireOn":"2020-01-01T00:00:00+0000"}`}, "key KEY1\n"},
		{tree{project + "ssh-keys": "ben:" + key2 + " google-ssh {"}, "key KEY1\n"},
		{tree{project + "enable-oslogin": "true", instance + "enable-oslogin": "false"}, "key KEY1\nkey KEY2\n"},
		{tree{project + "enable-oslogin": "true"}, "warning SSH keys are left out: OS Login is enabled, which switches off the keys in metadata\n"},
	} {
		wantDescription(t, changed(t, newMachine(t, nil), "gce", c.changes), SSHKeys, c.want)
	}
	// A switch that cannot be read must not let the project's keys in.
	got := changed(t, newMachine(t, nil), "gce", tree{instance + "block-project-ssh-keys": strings.Repeat(" ", provider.MetaLimit+1)}).Describe(t.Context(), SSHKeys)
	if len(got.SSHKeys) != 1 || len(got.Warnings) != 1 {
		t.Errorf("it describes\n%s", show(got))
	}
}

func TestOneWrongFieldCostsOnlyItsPart(t *testing.T) {
	with := func(old, replacement string) Source {
		const name = "/metadata/v1.json"
		document := strings.Replace(mockNamed("digitalocean").files(t)[name], old, replacement, 1)
		return changed(t, newMachine(t, nil), "digitalocean", tree{name: document})
	}
	if got := with(`"web-1"`, "7").Describe(t.Context(), everything); got.Network == nil || len(got.SSHKeys) != 1 ||
		!strings.HasSuffix(show(got), "warning /metadata/v1.json: hostname has the wrong type\n") {
		t.Errorf("it describes\n%s", show(got))
	}
	wantDescription(t, with(`"203.0.112.1"`, "7"), Hostname|Network,
		"hostname web-1\nwarning the network is left out: cards: the document: public.0.ipv4.gateway has the wrong type\n")
	wantDescription(t, with("255.255.240.0", `255.255.240.0\nDNS=1`), Hostname|Network,
		"hostname web-1\nwarning the network is left out: cards: an IP address or its netmask is not valid\n")
}

func TestOracleBareMetal(t *testing.T) {
	src := changed(t, newMachine(t, tree{"/sys/firmware/ibft/target0": ""}), "oracle", tree{"/opc/v2/vnics/": `[
		{"macAddr": "02:00:17:00:00:01", "privateIp": "10.0.0.8", "nicIndex": 0},
		{"macAddr": "02:00:17:00:00:02", "privateIp": "10.0.4.5", "nicIndex": 0}]`})
	wantDescription(t, src, Network, "card 02:00:17:00:00:01 dhcp4=100 keep\n"+
		"warning only the first VNIC is set up on bare metal; give the others in a signed network-config\n")
}
