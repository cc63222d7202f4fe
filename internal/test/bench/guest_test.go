//go:build bench && linux

package bench

import (
	"fmt"
	"net/http"
	"os"
	"testing"

	"github.com/textaragent/textar-agent/internal/test/agenttest"
	"github.com/textaragent/textar-agent/internal/test/vmtest"
	"github.com/textaragent/textar-agent/textar"
)

// The guests that are compared. The bare one is not provisioned.
const (
	bare      = "bare"
	agent     = "textar-agent"
	cloudInit = "cloud-init"
)

const (
	mac, endpoint = "52:54:00:00:00:0a", "http://192.0.2.1"
	// ownNetwork gives an image its host keys, and DHCP on its card.
	ownNetwork = `ssh-keygen -A; printf '[Match]\nType=ether\n[Network]\nDHCP=ipv4\n' >/etc/systemd/network/card.network` + "\n"
)

// work returns the cloud-config that both peers get: one user, 20 files and one command.
// The command notes the time, and the routes and name servers that it has then.
func work(more string) string {
	config := "#cloud-config\n" + more + "users:\n- {name: alice, shell: /bin/bash}\nruncmd:\n" +
		"- cat /proc/uptime /proc/net/route /run/systemd/resolve/resolv.conf >/run/ran; echo provisioned >/dev/ttyS0\nwrite_files:\n"
	for _, e := range textFiles(20, 1000) {
		config += fmt.Sprintf("- {path: /%s, content: %q}\n", e.Name, e.Content)
	}
	return config
}

// userData returns a cloud-config in the form that a guest takes.
func (w workshop) userData(guest, config string) string {
	if guest != agent {
		return config
	}
	return string(w.sign("config.textar", []agenttest.Entry{{Header: textar.Header{Name: "config", Type: "text/cloud-config"}, Content: config}}))
}

// TestGuestWithSeed has the work on a disk that is there when systemd starts.
func TestGuestWithSeed(t *testing.T) {
	compareGuests(t, *rounds, []string{bare, agent, cloudInit}, withSeed(vmtest.ISODisk))
}

// TestGuestWithCD has it on a CD, whose drive appears only once udev has loaded the drivers.
// cloud-init looks before that, and finds no seed. So only the later boots are repeated.
func TestGuestWithCD(t *testing.T) { compareGuests(t, 1, []string{bare, agent}, withSeed(vmtest.ISO)) }

// withSeed prepares guests that have their host keys and their network in the image.
func withSeed(attach func(t testing.TB, label string, files map[string]string) vmtest.Seed) preparer {
	return func(w workshop, guest string) subject {
		setup := ownNetwork
		if guest == cloudInit {
			setup += "echo 'network: {config: disabled}' >>/etc/cloud/cloud.cfg.d/99-vmtest.cfg"
		}
		s := w.newSubject(guest, vmtest.Layout{}, "", setup)
		s.boot.Seed = attach(w.t, "CIDATA", vmtest.NoCloud("i-1", w.userData(guest, work("ssh_deletekeys: false\n"))))
		return s
	}
}

// TestGuestOnCloud has the work on a mock of OpenStack. Both peers also set up the
// network and the host name, make an ECDSA and an Ed25519 host key, and grow the root.
func TestGuestOnCloud(t *testing.T) {
	compareGuests(t, *rounds, []string{bare, agent, cloudInit}, func(w workshop, guest string) subject {
		setup := map[string]string{
			bare: ownNetwork,
			cloudInit: `printf '%s\n' 'datasource_list: [OpenStack]' 'datasource: {OpenStack: {metadata_urls: ["` + endpoint + `"]}}' \
				'locale: false' 'ssh_genkeytypes: [ecdsa, ed25519]' >/etc/cloud/cloud.cfg.d/99-vmtest.cfg
				# Whatever metadata_urls says, cloud-init also asks the real metadata address. So that is replaced.
				cd /usr/lib/python3/dist-packages/cloudinit/sources
				sed -i 's|http://169.254.169.254|` + endpoint + `|' helpers/ec2.py DataSourceOpenStack.py
				python3 -m compileall -f helpers/ec2.py DataSourceOpenStack.py
				test -z "$(grep -l 169.254.169.254 helpers/ec2.py helpers/openstack.py DataSourceOpenStack.py)"`,
		}[guest]
		policy := `platform: {network: platform, hostname: true, facts: true}
boot: {host_keys: fresh, grow_root: true, retry_failed: false, sources: [{name: openstack, endpoint: "` + endpoint + `"}]}`
		s := w.newSubject(guest, vmtest.Layout{Table: "gpt"}, policy, setup)
		s.diskSize = 10 * vmtest.GiB
		s.verify = `test "$(hostname)" = cloud1; ssh-keyscan -T 60 -t ecdsa 192.0.2.10 | grep -q ecdsa
			test "$(df -BG --output=size / | tail -1 | tr -dc 0-9)" = 10`

		replies := map[string]string{
			"/latest/meta-data/":               "",
			"/openstack":                       "latest\n",
			"/openstack/latest/meta_data.json": `{"uuid": "i-1", "hostname": "cloud1"}`,
			"/openstack/latest/user_data":      w.userData(guest, work("")),
			"/openstack/latest/network_data.json": `{"links": [{"id": "tap", "type": "ovs", "ethernet_mac_address": "` + mac + `"}],
				"networks": [{"id": "n", "link": "tap", "type": "ipv4_dhcp"}]}`,
		}
		s.network.Serve("192.0.2.1:80", http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
			if reply, ok := replies[r.URL.Path]; ok {
				fmt.Fprint(rw, reply)
			} else {
				http.NotFound(rw, r)
			}
		}))
		return s
	})
}

// A subject is a guest's image, and all that it takes to boot it.
type subject struct {
	image    *vmtest.Image
	diskSize int64 // zero for the image's own
	network  *vmtest.Network
	boot     vmtest.Boot
	// verify is a command that checks a provisioned guest.
	verify string
}

type preparer func(w workshop, guest string) subject

// newSubject builds a guest with one card. Only the agent's gets the package, and the policy with more lines.
func (w workshop) newSubject(guest string, layout vmtest.Layout, morePolicy, setup string) subject {
	variant := vmtest.Networkd
	if guest == cloudInit {
		variant = vmtest.CloudInitNetworkd
	}
	tree, err := vmtest.Open(variant)
	check(w.t, err)
	defer tree.Close()
	if guest == agent {
		deb, err := vmtest.BuildPackage("deb", "", w.path("dist"))
		check(w.t, err)
		check(w.t, tree.Install(deb))
		policy, err := os.ReadFile(w.path("policy.yaml"))
		check(w.t, err)
		check(w.t, tree.Write("etc/textar-agent/policy.yaml", string(policy)+morePolicy))
	}
	_, err = tree.Run(setup)
	check(w.t, err)
	s := subject{network: vmtest.NewNetwork(w.t)}
	s.image, err = tree.ImageWithLayout(w.path(guest+".img"), layout)
	check(w.t, err)

	// The guest's clock counts instructions, so the host's load hardly matters.
	s.boot = vmtest.Boot{Cards: []vmtest.Card{s.network.Card(mac, "192.0.2.1/24")}, Args: []string{"-smp", "1", "-icount", "shift=0"}}
	// Like a cloud's, the server knows a card by its MAC, whichever client asks.
	s.network.Dnsmasq("--dhcp-range=192.0.2.10,192.0.2.10", "--dhcp-ignore-clid")
	return s
}
