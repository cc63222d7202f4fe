//go:build linux

package source

import (
	"context"
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/provider"
	"github.com/textaragent/textar-agent/internal/host/proc"
	"github.com/textaragent/textar-agent/internal/text/yamldoc"
	"github.com/textaragent/textar-agent/policy"
)

func TestHostnames(t *testing.T) {
	for name, want := range map[string]string{
		" Web-1.Example.org.\n": "web-1.example.org", "10.0.0.5": "ip-10-0-0-5",
		"a b": "", "a\nb": "", "a_b": "", "-a": "", "a-": "", "a..b": "", "../a": "", "é": "",
		strings.Repeat("a", 64): "", strings.Repeat("a.", 127) + "a": "",
	} {
		d := provider.Description{Want: Hostname}
		if d.SetHostname(name); d.Hostname != want || (want == "") != (len(d.Warnings) == 1) {
			t.Errorf("%q gives %q and %q", name, d.Hostname, d.Warnings)
		}
	}
}

func TestKeys(t *testing.T) {
	d := provider.Description{Want: SSHKeys}
	d.AddKeys("# a comment\r\n"+key1+" SECRET \x1b\r\n", `command="SECRET" `+key2, "ssh-rsa SECRET", key1)
	got := show(d.Instance)
	if !strings.HasPrefix(got, "key "+key1+"\nwarning the SSH key SHA256:") || len(d.Warnings) != 2 || strings.Contains(got, "SECRET") {
		t.Errorf("got\n%s", got)
	}
}

func TestSeedDescriptions(t *testing.T) {
	const static = "{version: 2, ethernets: {eth0: {addresses: [10.0.0.5/24]}}}"
	for _, c := range []struct {
		files tree
		want  string
	}{
		// Proxmox has only the id in meta-data.
		{tree{
			seedFiles + "meta-data": "instance-id: 1",
			seedFiles + "user-data": "#cloud-config\nhostname: web\nfqdn: web.example.org\npassword: SECRET\nssh_authorized_keys:\n  - " + key1 + " a\n",
		}, "hostname web.example.org\nkey KEY1\n"},
		{tree{seedFiles + "user-data": "hostname: web"}, ""},
		// Raspberry Pi Imager may give only Wi-Fi.
		{tree{seedFiles + "user-data": "", seedFiles + "network-config": "wifis: {wlan0: {dhcp4: true}}"},
			"warning network-config: line 1: wifis: is ignored, as it can only be used in a signed document\n"},
		{tree{seedFiles + "meta-data": "local-hostname: a", "/proc/cmdline": "ds=nocloud;h=b"}, "hostname b\n"},
		{tree{"/boot/firmware/user-data": "", "/boot/firmware/network-config": static}, "card eth0 10.0.0.5/24\n"},
		{tree{seedFiles + "meta-data": "seedfrom: /b", seedFiles + "network-config": static, "/b/meta-data": "local-hostname: b"},
			"hostname b\ncard eth0 10.0.0.5/24\n"},
		{tree{seedFiles + "meta-data": "instance-id: 1\nlocal-hostname: caf\xe9"},
			"warning meta-data:2: is not UTF-8; save it as UTF-8\n"},
	} {
		wantDescription(t, only(t, newMachine(t, c.files)), Hostname|SSHKeys|Network, c.want)
	}
}

func TestMetaDataInACodePage(t *testing.T) {
	_, err := only(t, newMachine(t, tree{seedFiles + "meta-data": "instance-id: 1\n# caf\xe9 SECRET"})).InstanceID(t.Context())
	wantError(t, err, "meta-data:2: is not UTF-8; save it as UTF-8")
}

func TestNoCloudEndpointComesAfterLocalSeeds(t *testing.T) {
	m := newMachine(t, tree{"/boot/firmware/user-data": "local"})
	listed := []policy.Source{{Name: "nocloud", Endpoint: site(t, tree{"/a/user-data": "remote"}) + "/a"}}
	sources := wantRefs(t, m, listed, "nocloud /boot/firmware", "nocloud endpoint")
	wantData(t, sources[0], "local")
	wantData(t, sources[1], "remote")
}

func TestCloudInitDescribes(t *testing.T) {
	m := newMachine(t, tree{"/run/cloud-init/.instance-id": "i-1", "/run/cloud-init/instance-data.json": withKeys(`{"v1": {
		"local_hostname": "web", "public_ssh_keys": ["KEY1 a"], "cloud_name": "aws", "platform": "ec2", "region": "eu-west-1", "availability_zone": null}}`)})
	wantDescription(t, only(t, m), everything, "hostname web\nkey KEY1\nplatform ec2 aws\nplace eu-west-1 -\naddresses - - -\n")
}

// checkDescription holds a description to what Instance promises.
func checkDescription(t *testing.T, i Instance) {
	words := map[string]string{i.Hostname: ".-", i.Region: "._:-", i.Zone: "._:-", i.Cloud: "._:-"}
	for _, key := range i.SSHKeys {
		words[strings.Replace(key, " ", "", 1)] = "-+/=@."
	}
	for word, extra := range words {
		if word != "" && !yamldoc.IsWord(word, extra) {
			t.Errorf("%q got through", word)
		}
	}
	if i.Network != nil && i.Network.Validate() != nil {
		t.Errorf("the network is not valid:\n%s", show(i))
	}
}

// FuzzDescribe replaces one file of one platform.
func FuzzDescribe(f *testing.F) {
	clouds := mockClouds()
	for i, c := range clouds {
		for name, content := range c.files(f) {
			if len(content) > 100 && name != "want" {
				f.Add(uint8(i), name, content)
			}
		}
	}
	f.Fuzz(func(t *testing.T, which uint8, name, content string) {
		c := clouds[int(which)%len(clouds)]
		checkDescription(t, changed(t, newMachine(t, nil), c.name, tree{name: content}).Describe(t.Context(), everything))
	})
}

// Every key would carry the whole path to it, which takes gigabytes at the parser's own limit.
func TestDeeplyNestedMetaDataIsLeftOut(t *testing.T) {
	m := newMachine(t, tree{seedFiles + "meta-data": "public-keys: " + strings.Repeat("[", 100) + key1 + strings.Repeat("]", 100)})
	wantDescription(t, only(t, m), SSHKeys, "warning meta-data:1: the document is nested more than 16 deep\n")
}

func TestSeedfromAddsNoLineToASourcesName(t *testing.T) {
	m := newMachine(t, tree{seedFiles + "meta-data": `seedfrom: "/a\nerror: forged/../b"`, "/b/user-data": "x"})
	if name := only(t, m).Name(); strings.Contains(name, "\n") {
		t.Errorf("the name is %q", name)
	}
}

func FuzzOVF(f *testing.F) {
	f.Add(ovfEnvironment(tree{"hostname": "a", "public-keys": key1, "network-config": "e30="}))
	f.Fuzz(func(t *testing.T, environment string) {
		m := newMachine(t, nil)
		m.RunTool = func(_ context.Context, tool proc.Tool) (err error) {
			if slices.Contains(tool.Args, "info-get guestinfo.ovfEnv") {
				_, err = io.WriteString(tool.Stdout, environment)
			}
			return err
		}
		for src := range m.Present(t.Context(), []policy.Source{{Name: "vmware"}}) {
			checkDescription(t, src.Describe(t.Context(), everything))
		}
	})
}
