//go:build linux

package cloud

import (
	"errors"
	"slices"
	"testing"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/provider"
)

func TestAzureDiscSpeaksFirst(t *testing.T) {
	const (
		atService = "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIIJC1ajuccz4T3dr7RZsAtnP28Y1xGcBtpfULA2yG6FM"
		onDisc    = "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAICmHayIsvAaM7IbUErpjnxXWRk8bIRdleIGZaJXVmScb"
		whole     = "<PublicKey><Value>" + onDisc + "</Value></PublicKey>"
	)
	spec := serve(t, reply(200, `{"compute": {"name": "from-service", "publicKeys": [{"keyData": "`+atService+`"}]}}`))
	for keys, want := range map[string]string{whole: onDisc, whole + "<PublicKey><Fingerprint>AB</Fingerprint></PublicKey>": atService} {
		disc, err := decodeXML[azureDisc](ovfFile, []byte(`<Environment xmlns="urn:ovf" xmlns:wa="urn:azure">
			<wa:ProvisioningSection><LinuxProvisioningConfigurationSet xmlns="urn:azure">
			<HostName>from-disc</HostName><CustomData> ZGF0YQ== </CustomData><SSH><PublicKeys>`+keys+`</PublicKeys></SSH>
			</LinuxProvisioningConfigurationSet></wa:ProvisioningSection></Environment>`))
		must(t, err)
		src := disc.source(newService(Azure(), newSearch(t, nil), spec), "/dev/sr0")
		d := &provider.Description{Want: provider.Hostname | provider.SSHKeys}
		src.Describe(t.Context(), d)
		if d.Hostname != "from-disc" || !slices.Equal(d.SSHKeys, []string{want}) || d.Warnings != nil {
			t.Errorf("it describes %+v", d.Instance)
		}
		if data, err := src.UserData(t.Context()); err != nil || string(data) != "data" || src.Network || !src.DescribesOverNetwork {
			t.Errorf("custom data %q, %v from %+v", data, err, src)
		}
	}
}

func FuzzAzureReport(f *testing.F) {
	f.Add([]byte(`<GoalState><Incarnation>1</Incarnation><Container><ContainerId>c</ContainerId>
		<RoleInstanceList><RoleInstance><InstanceId>r&amp;</InstanceId></RoleInstance></RoleInstanceList></Container></GoalState>`))
	f.Fuzz(func(t *testing.T, data []byte) {
		report, err := azureHealth(data, errors.New(string(data)))
		if err != nil {
			return
		}
		health, err := decodeXML[struct {
			State string `xml:"Container>RoleInstanceList>Role>Health>State"`
		}]("report", report)
		if err != nil || health.State != "NotReady" {
			t.Errorf("%v in %s", err, report)
		}
	})
}
