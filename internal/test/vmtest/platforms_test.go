//go:build vmtest && linux

package vmtest

import (
	"encoding/base64"
	"path/filepath"
	"testing"
)

// A real Incus runs in the guest. Its container has only busybox and the agent.
func TestIncusContainer(t *testing.T) {
	disk := newDisk(t, guest{packages: []string{"incus-base", "busybox-static"}}.image)
	disk.Add(t, "root/bundle.textar", basic(t))
	m := disk.Start(t, Boot{})
	m.Run(`cd /root; mkdir -p image/rootfs; cd image/rootfs
		mkdir -p bin sbin dev proc sys run tmp var/log etc/textar-agent
		cp /usr/bin/busybox /usr/bin/textar-agent bin; cp /etc/textar-agent/policy.yaml etc/textar-agent
		ln -s busybox bin/sh; printf '#!/bin/sh\nexec busybox sleep 9999\n' >sbin/init; chmod +x sbin/init
		echo root:x:0:0::/:/bin/sh >etc/passwd; echo root:x:0: >etc/group
		echo 'platform: {hostname: true, facts: true}' >>etc/textar-agent/policy.yaml
		cd ..; printf 'architecture: x86_64\ncreation_date: 1\n' >metadata.yaml; tar cf ../image.tar *`)
	m.Run("incus storage create default dir; incus profile device add default root disk path=/ pool=default")
	m.Run("incus image import /root/image.tar --alias tiny </dev/null")
	// The shell drops the bundle's last newline, as it will for users.
	m.Run(`incus launch tiny web-1 -c cloud-init.user-data="$(cat /root/bundle.textar)" </dev/null`)

	id := m.Run("incus config get web-1 volatile.cloud-init.instance-id")
	m.Run("incus exec web-1 -- textar-agent boot </dev/null")
	contains(t, m.Run("incus exec web-1 -- textar-agent status </dev/null"), "lxd", id)
	m.expect("incus exec web-1 -- busybox cat /etc/provisioned /var/log/instances /etc/hostname </dev/null", "from the bundle "+id+" web-1")
	m.expect("incus list -c s -f csv", "READY")
}

// azureMock stands in for the metadata service and the wireserver, on the guest's
// loopback. It has no user data, and keeps the reports.
const azureMock = `
from http.server import BaseHTTPRequestHandler, HTTPServer
replies = {
    "/machine/": "<GoalState><Incarnation>1</Incarnation><Container><ContainerId>c</ContainerId><RoleInstanceList>"
                 "<RoleInstance><InstanceId>r</InstanceId></RoleInstance></RoleInstanceList></Container></GoalState>",
    "/metadata/instance": "{}",
}
class Mock(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.end_headers()
        self.wfile.write(replies.get(self.path.split("?")[0], "").encode())
    def do_POST(self):
        with open("/run/reports", "ab") as reports:
            reports.write(self.rfile.read(int(self.headers["Content-Length"])) + b"\n")
        self.do_GET()
HTTPServer(("127.0.0.1", 8080), Mock).serve_forever()
`

// azureDisc returns a UDF disc whose ISO 9660 side has no file of the right name.
func azureDisc(t *testing.T, customData string) Seed {
	image := filepath.Join(t.TempDir(), "azure.iso")
	mustRun(t, "genisoimage", "-quiet", "-udf", "-volid", "rd_rdfe_stable", "-output", image, writeTree(t, map[string]string{
		"ovf-env.xml": `<?xml version="1.0" encoding="utf-8"?>
<ns0:Environment xmlns:ns0="http://schemas.dmtf.org/ovf/environment/1" xmlns:ns1="http://schemas.microsoft.com/windowsazure">
 <ns1:ProvisioningSection><ns1:Version>1.0</ns1:Version><ns1:LinuxProvisioningConfigurationSet>
  <ns1:HostName>from-the-disc</ns1:HostName><ns1:UserName>ana</ns1:UserName><ns1:UserPassword>SECRET</ns1:UserPassword>
  <ns1:CustomData>
   ` + base64.StdEncoding.EncodeToString([]byte(customData)) + `
  </ns1:CustomData>
 </ns1:LinuxProvisioningConfigurationSet></ns1:ProvisioningSection>
</ns0:Environment>`,
	}))
	return Seed{"-drive", "media=cdrom,format=raw,readonly=on,file=" + image}
}

// The guest has no card. To save a boot, it also tries VMware's OVF drive.
func TestAzureDisc(t *testing.T) {
	const uuid = "0f8fad5b-d9cb-469f-a165-70867728950e"
	disk := newDisk(t, guest{
		policy: "platform: {hostname: true}\nboot: {sources: [{name: azure, endpoint: 'http://127.0.0.1:8080'}]}\n",
		files: map[string]string{
			"srv/mock.py":                     azureMock,
			"etc/systemd/system/mock.service": "[Unit]\nDefaultDependencies=no\n[Service]\nExecStart=python3 /srv/mock.py\n[Install]\nWantedBy=sysinit.target\n",
		},
		setup: "systemctl enable mock.service",
	}.image)
	m := disk.Start(t, Boot{UUID: uuid, Seed: azureDisc(t, basic(t)), Drives: []*Drive{NewDrive(t, 16*MiB, Drive{})}})
	m.provisioned("azure custom-data /dev/sr0", uuid)
	m.expect("hostname; grep udf /proc/mounts; journalctl -b | grep SECRET", "from-the-disc")
	m.expect("grep -o '<State>.*</State>' /run/reports", "<State>Ready</State>")

	// A disc that cannot be mounted must not pass for one with no bundle.
	m.Run(`rm /run/reports; textar-agent clean
		rmmod udf; echo 'install udf /bin/false' >/etc/modprobe.d/no-udf.conf`)
	out, code := m.Try("textar-agent boot")
	if contains(t, out, "the kernel has no udf support"); code == 0 {
		t.Error("the boot succeeded")
	}
	contains(t, m.Run("cat /run/reports"), "<State>NotReady</State>", "cannot read the custom data on /dev/sr0")

	m.Run(`textar-agent clean; rm /etc/provisioned; sed -i 's/sources: .*/sources: [vmware]}/' /etc/textar-agent/policy.yaml
		mkfs.vfat -n 'OVF ENV' /dev/vdb; mount /dev/vdb /mnt
		echo '<Environment><PropertySection><Property key="instance-id" value="from-ovf"/>
			<Property key="user-data" value="` + base64.StdEncoding.EncodeToString([]byte(basic(t))) + `"/></PropertySection></Environment>' >/mnt/ovf-env.xml
		umount /mnt; textar-agent boot`)
	contains(t, m.Run("textar-agent status"), "vmware drive /dev/vdb")
	m.expect("cat /etc/provisioned; tail -1 /var/log/instances", "from the bundle from-ovf")
}
