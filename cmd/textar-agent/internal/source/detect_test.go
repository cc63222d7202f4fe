//go:build linux

package source

import (
	"slices"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/provider"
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
	m.Links = func(Needs) []provider.Link { t.Error("a temporary network was asked for"); return nil }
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

// These sources are only listed, and never asked.
func TestNoTemporaryNetworkAfterCloudInitHasAnswered(t *testing.T) {
	m := newMachine(t, tree{dmiDir + "product_name": "OpenStack Nova", "/run/cloud-init/.instance-id": "i-1"})
	if src := wantRefs(t, m, auto(), "cloud-init", "openstack")[1]; src.Needs() != (Needs{}) {
		t.Errorf("under auto, it needs %+v", src.Needs())
	}
	if src := wantRefs(t, m, append(auto(), policy.Source{Name: "openstack"}), "cloud-init", "openstack")[1]; !src.Needs().DHCP {
		t.Errorf("named in the policy, it needs %+v", src.Needs())
	}
}
