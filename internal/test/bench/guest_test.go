//go:build bench && linux

package bench

import (
	"fmt"
	"net/http"
	"os"
	"strconv"
	"strings"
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

// work returns the cloud-config that both peers get: one user, 20 files and one command.
func work(more string) string {
	config := "#cloud-config\n" + more + "users:\n- {name: alice, shell: /bin/bash}\n" +
		"runcmd:\n- cat /proc/uptime >/run/ran; echo provisioned >/dev/ttyS0\nwrite_files:\n"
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

// TestGuestWithSeed has the work on a disk that is there when systemd starts, and no network.
func TestGuestWithSeed(t *testing.T) { compareWithSeed(t, vmtest.ISODisk, bare, agent, cloudInit) }

// TestGuestWithLateSeed has it on a CD, whose drive appears only once udev has loaded the drivers.
// cloud-init looks before that, and finds no seed.
func TestGuestWithLateSeed(t *testing.T) { compareWithSeed(t, vmtest.ISO, bare, agent) }

func compareWithSeed(t *testing.T, attach func(t testing.TB, label string, files map[string]string) vmtest.Seed, guests ...string) {
	compareGuests(t, guests, func(w workshop, guest string) (*vmtest.Disk, vmtest.Boot, string) {
		variant := vmtest.Base
		if guest == cloudInit {
			variant = vmtest.CloudInit
		}
		// The guests have host keys already, and keep them.
		seed := vmtest.NoCloud("i-1", w.userData(guest, work("ssh_deletekeys: false\n")))
		return w.guestDisk(guest, variant, vmtest.Layout{}, "", ""), vmtest.Boot{Seed: attach(w.t, "CIDATA", seed)}, "true"
	})
}

// TestGuestOnCloud has the work on a mock of OpenStack. Both peers also set up the
// network and the host name, make an ECDSA and an Ed25519 host key, and grow the root.
// The bare guest has its host keys and its DHCP configuration in the image.
func TestGuestOnCloud(t *testing.T) {
	const mac, endpoint = "52:54:00:00:00:0a", "http://192.0.2.1"
	compareGuests(t, []string{bare, agent, cloudInit}, func(w workshop, guest string) (*vmtest.Disk, vmtest.Boot, string) {
		variant, setup := vmtest.Networkd, ""
		switch guest {
		case bare:
			setup = `ssh-keygen -A; printf '[Match]\nType=ether\n[Network]\nDHCP=ipv4\n' >/etc/systemd/network/card.network`
		case cloudInit:
			variant = vmtest.CloudInitNetworkd
			setup = `printf '%s\n' 'datasource_list: [OpenStack]' 'datasource: {OpenStack: {metadata_urls: ["` + endpoint + `"]}}' \
				'locale: false' 'ssh_genkeytypes: [ecdsa, ed25519]' >/etc/cloud/cloud.cfg.d/99-vmtest.cfg
				# Whatever metadata_urls says, cloud-init also asks the real metadata address. So that is replaced.
				cd /usr/lib/python3/dist-packages/cloudinit/sources
				sed -i 's|http://169.254.169.254|` + endpoint + `|' helpers/ec2.py DataSourceOpenStack.py
				python3 -m compileall -f helpers/ec2.py DataSourceOpenStack.py
				test -z "$(grep -l 169.254.169.254 helpers/ec2.py helpers/openstack.py DataSourceOpenStack.py)"`
		}
		policy := `platform: {network: platform, hostname: true, facts: true}
boot: {host_keys: fresh, grow_root: true, retry_failed: false, sources: [{name: openstack, endpoint: "` + endpoint + `"}]}`
		disk := w.guestDisk(guest, variant, vmtest.Layout{Table: "gpt"}, policy, setup)
		disk.Resize(w.t, 10*vmtest.GiB)

		n := vmtest.NewNetwork(w.t)
		card := n.Card(mac, "192.0.2.1/24")
		// Like a cloud's, the server knows a card by its MAC, whichever client asks.
		n.Dnsmasq("--dhcp-range=192.0.2.10,192.0.2.10", "--dhcp-ignore-clid")
		replies := map[string]string{
			"/latest/meta-data/":               "",
			"/openstack":                       "latest\n",
			"/openstack/latest/meta_data.json": `{"uuid": "i-1", "hostname": "cloud1"}`,
			"/openstack/latest/user_data":      w.userData(guest, work("")),
			"/openstack/latest/network_data.json": `{"links": [{"id": "tap", "type": "ovs", "ethernet_mac_address": "` + mac + `"}],
				"networks": [{"id": "n", "link": "tap", "type": "ipv4_dhcp"}]}`,
		}
		n.Serve("192.0.2.1:80", http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
			if reply, ok := replies[r.URL.Path]; ok {
				fmt.Fprint(rw, reply)
			} else {
				http.NotFound(rw, r)
			}
		}))
		return disk, vmtest.Boot{Cards: []vmtest.Card{card}}, `test "$(hostname)" = cloud1; ip -4 address | grep -q 192.0.2.10
			ssh-keyscan -T 60 -t ecdsa 192.0.2.10 | grep -q ecdsa; test "$(df -BG --output=size / | tail -1 | tr -dc 0-9)" = 10`
	})
}

// compareGuests prints what each peer adds to a bare guest's first boot, and to a
// later one. prepare also returns a command that checks a provisioned guest.
func compareGuests(t *testing.T, guests []string, prepare func(w workshop, guest string) (*vmtest.Disk, vmtest.Boot, string)) {
	vmtest.Need(t)
	dir := newWorkshop(t).dir
	first, later := map[string]float64{}, map[string]float64{}
	for _, guest := range guests {
		t.Run(guest, func(t *testing.T) {
			disk, boot, verify := prepare(workshop{t, dir}, guest)
			// The guest's clock counts instructions, so the host's load hardly matters.
			boot.Args = []string{"-smp", "1", "-icount", "shift=0"}
			m := disk.Start(t, boot)
			if guest != bare {
				m.WaitFor("provisioned\n") // asking sooner would take the processor from what is measured
				first[guest] = number(t, m.Run("cat /run/ran"))
			}
			first[guest] = max(first[guest], bootTime(t, m))
			fmt.Printf("  %-13s first boot %6.2f s\n", guest, first[guest])
			if guest != bare {
				if out, status := m.Try("set -x; id alice; test -s /srv/d000/f00019.conf\n" + verify); status != 0 {
					t.Errorf("the work was not done:\n%s", out)
				}
			}
			if guest != cloudInit {
				m.PowerOff()
				later[guest] = bootTime(t, disk.Start(t, boot))
				fmt.Printf("  %-13s later boot %6.2f s\n", guest, later[guest])
			}
		})
	}
	if len(first) == 3 && !t.Failed() {
		ours, theirs := first[agent]-first[bare], first[cloudInit]-first[bare]
		fmt.Printf("we add %.2f s and cloud-init %.2f s: 1/%.0f. To a later boot we add %.2f s\n", ours, theirs, theirs/ours, later[agent]-later[bare])
	}
}

// bootTime returns when multi-user.target was reached, and logs the boot.
func bootTime(t *testing.T, m *vmtest.Machine) float64 {
	seconds := number(t, m.Run("systemctl show -P ActiveEnterTimestampMonotonic multi-user.target")) / 1e6
	t.Log(m.Run("journalctl -b -o short-monotonic --no-hostname -T kernel; systemctl show -p Id,CPUUsageNSec textar-agent textar-agent-network"))
	return seconds
}

func number(t *testing.T, text string) float64 {
	word, _, _ := strings.Cut(text, " ")
	n, err := strconv.ParseFloat(word, 64)
	check(t, err)
	return n
}

// guestDisk builds a guest. Only the agent's gets the package, and the policy with more lines.
func (w workshop) guestDisk(guest string, variant vmtest.Variant, layout vmtest.Layout, morePolicy, setup string) *vmtest.Disk {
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
	image, err := tree.ImageWithLayout(w.path(guest+".img"), layout)
	check(w.t, err)
	return image.Disk(w.t)
}
