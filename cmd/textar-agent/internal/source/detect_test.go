//go:build linux

package source

import (
	"errors"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/textaragent/textar-agent/internal/text/platform"
	"github.com/textaragent/textar-agent/policy"
)

// Detection asks no service: these tests only list the sources.
func TestDetection(t *testing.T) {
	const big, little = "EC2E1916-9099-7CAF-FD21-012345ABCDEF", "45e12aec-dcd1-b213-94ed-012345abcdef"
	const top = "../../../../"
	const cmdline, port = top + "proc/cmdline", top + "sys/class/virtio-ports/vport0p1/name"
	for _, c := range []struct {
		want string
		dmi  tree
	}{
		{"ec2", tree{"product_uuid": big, "sys_vendor": "Amazon EC2"}},
		{"ec2", tree{"product_uuid": big, "product_serial": big}},
		{"ec2", tree{"product_uuid": little, "product_serial": "ec2ae145-d1dc-13b2-94ed-012345abcdef"}},
		{"ec2", tree{"product_uuid": little, "board_asset_tag": "i-0123"}},
		{"ec2", tree{"../../../hypervisor/uuid": big}},
		{"", tree{"product_uuid": big, "sys_vendor": "QEMU"}},
		{"", tree{"product_uuid": little, "../../../hypervisor/uuid": testUUID}},
		{"gce", tree{"product_name": "Google Compute Engine\n"}},
		{"gce", tree{"product_serial": "GoogleCloud-1"}},
		{"azure", tree{"chassis_asset_tag": "7783-7084-3265-9085-8269-3286-77\n"}},
		{"", tree{"sys_vendor": "Microsoft Corporation"}},
		{"openstack", tree{"product_name": "OpenStack Nova"}},
		{"openstack", tree{"chassis_asset_tag": "OpenStack Compute"}},
		{"digitalocean", tree{"sys_vendor": "DigitalOcean"}},
		{"hetzner", tree{"sys_vendor": "Hetzner"}},
		{"openstack", tree{"chassis_asset_tag": "OpenTelekomCloud"}},
		{"openstack", tree{"chassis_asset_tag": "SAP CCloud VM"}},
		{"openstack", tree{"chassis_asset_tag": "HUAWEICLOUD"}},
		{"openstack", tree{"chassis_asset_tag": "Samsung Cloud Platform"}},
		{"oracle", tree{"chassis_asset_tag": "OracleCloud.com"}},
		{"vultr", tree{"sys_vendor": "Vultr"}},
		{"vultr", tree{cmdline: "ro vultr quiet"}},
		{"", tree{cmdline: "root=LABEL=vultr console=scaleway"}},
		{"akamai", tree{"sys_vendor": "Linode"}},
		{"akamai", tree{"sys_vendor": "Akamai"}},
		{"scaleway", tree{"sys_vendor": "Scaleway"}},
		{"scaleway", tree{cmdline: "scaleway"}},
		{"alibaba", tree{"product_name": "Alibaba Cloud ECS"}},
		{"upcloud", tree{"sys_vendor": "UpCloud"}},
		{"exoscale", tree{"product_name": "Exoscale Compute Platform"}},
		{"cloudstack", tree{"product_name": "CloudStack KVM Hypervisor"}},
		{"lxd", tree{port: "org.linuxcontainers.incus\n", top + "usr/lib/systemd/system/incus-agent.service": ""}},
		{"", tree{port: "org.linuxcontainers.incus\n"}},
		{"", tree{top + "dev/lxd/sock": "not a socket"}},
	} {
		m := newMachine(t, tree{"/run/credentials/@system/textar.bundle": ""})
		for field, value := range c.dmi {
			write(t, m, tree{dmiDir + field: value})
		}
		wantRefs(t, m, auto(), strings.Fields("credential "+c.want)...)
	}
}

// These sources are only listed, and never asked.
func TestAddressesAndNeeds(t *testing.T) {
	const usual = "http://169.254.169.254"
	both := Needs{DHCP: true, IPv6: true}
	for _, c := range []struct {
		spec  policy.Source
		want  string
		needs Needs
	}{
		{policy.Source{Name: "ec2"}, usual + " http://[fd00:ec2::254]", both},
		{policy.Source{Name: "openstack"}, usual + " http://[fe80::a9fe:a9fe]", both},
		{policy.Source{Name: "hetzner"}, usual, Needs{DHCP: true}},
		{policy.Source{Name: "digitalocean"}, usual, Needs{DHCP: true, LinkLocal: true}},
		{policy.Source{Name: "cloudstack"}, "http://data-server.", Needs{DHCP: true}},
		{policy.Source{Name: "ec2", Endpoint: "http://[::1]:81"}, "http://[::1]:81", Needs{IPv6: true}},
		{policy.Source{Name: "cloudstack", Endpoint: "http://mock.test"}, "http://mock.test", Needs{}},
	} {
		src := only(t, newMachine(t, nil), c.spec)
		if got := strings.Join(serviceOf(src).endpoints, " "); got != c.want || src.Needs() != c.needs {
			t.Errorf("%s is at %s and needs %+v", src.Name(), got, src.Needs())
		}
	}
}

func TestEveryPlatformHasALineAndAMock(t *testing.T) {
	for _, p := range platform.All() {
		if !slices.ContainsFunc(table(), func(k kind) bool { return k.name == p.Name }) {
			t.Errorf("%s is not in the table", p.Name)
		}
		if !p.Local && !slices.ContainsFunc(mockClouds(), func(c mockCloud) bool { return c.name == p.Name }) {
			t.Errorf("%s has no mock", p.Name)
		}
	}
}

func TestNoPlatformSendsNothing(t *testing.T) {
	m := newMachine(t, tree{dmiDir + "sys_vendor": "QEMU", "/etc/textar-agent/bundle.textar": "data"})
	m.Links = func(Needs) []Link { t.Error("a temporary network was asked for"); return nil }
	src := only(t, m)
	wantData(t, src, "data")
	wantDescription(t, src, everything, "")
	if src := m.Platform(t.Context(), auto()); src != nil {
		t.Errorf("the platform is %s", src.Name())
	}
	must(t, m.Report(t.Context(), auto(), nil))
}

func TestPlatformNeedNotHoldTheBundle(t *testing.T) {
	m := newMachine(t, tree{"/etc/textar-agent/bundle.textar": "data", dmiDir + "sys_vendor": "Hetzner"})
	if src := m.Platform(t.Context(), auto()); src == nil || src.Ref() != "hetzner" {
		t.Errorf("the platform is %v", src)
	}
}

// lastAt returns the last of the listed sources, moved to a server of the test's own.
func lastAt(t *testing.T, m *Machine, listed []policy.Source, h http.HandlerFunc) Source {
	sources := slices.Collect(m.Present(t.Context(), listed))
	src := sources[len(sources)-1]
	serviceOf(src).endpoints = []string{serve(t, h)}
	return src
}

func TestNoWaitAfterCloudInitHasAnswered(t *testing.T) {
	m := newMachine(t, tree{dmiDir + "product_name": "OpenStack Nova", "/run/cloud-init/.instance-id": "i-1"})
	m.Links = func(Needs) []Link { t.Error("a temporary network was asked for"); return nil }
	for _, h := range []http.HandlerFunc{status(503), status(404), silent} {
		var requests atomic.Int64
		src := lastAt(t, m, auto(), func(w http.ResponseWriter, r *http.Request) { requests.Add(1); h(w, r) })
		serviceOf(src).patience /= 10
		_, err := src.UserData(t.Context())
		if _, again := src.InstanceID(t.Context()); !errors.Is(err, ErrNotPresent) || !errors.Is(again, ErrNotPresent) || requests.Load() > 1 {
			t.Errorf("%v, then %v, after %d requests", err, again, requests.Load())
		}
	}

	// A service that does answer is heard out, and so is one that the policy names.
	c := mockNamed("openstack")
	src := lastAt(t, m, auto(), c.handler(c.files(t), status(503), text("data")))
	serviceOf(src).patience *= 100
	wantData(t, src, "data")
	if named := lastAt(t, m, append(auto(), policy.Source{Name: "openstack"}), nil); serviceOf(named).patience != 0 {
		t.Error("a service that the policy names is not waited for")
	}
}

func TestServiceThatMayBeOff(t *testing.T) {
	src := lastAt(t, newMachine(t, tree{dmiDir + "sys_vendor": "UpCloud"}), auto(), status(503))
	if s := serviceOf(src); s.patience == optionalWait {
		s.patience = 20 * time.Millisecond
	} else {
		t.Fatalf("it waits for %v", s.patience)
	}
	if _, err := src.UserData(t.Context()); !errors.Is(err, ErrNotPresent) {
		t.Errorf("got %v", err)
	}
}
