//go:build vmtest && linux

package vmtest

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/textaragent/textar-agent/internal/test/agenttest"
)

// onlineGuest takes the card's driver away before anything else starts, if the kernel's
// command line has unloadDriver.
func onlineGuest() guest {
	g := standaloneGuest(Networkd, "nocloud")
	g.layout = Layout{Table: "gpt"}
	g.files = map[string]string{
		"etc/systemd/system/unload.service": "[Unit]\nDefaultDependencies=no\nBefore=textar-agent-network.service systemd-udev-trigger.service\n" +
			"[Service]\nType=oneshot\nRemainAfterExit=yes\nExecStart=/usr/sbin/rmmod virtio_net\n",
	}
	return g
}

const unloadDriver = "systemd.wants=unload.service"

// An onlineRig is a guest whose command fetches a page by its host's name, once and with no second try.
type onlineRig struct {
	t    *testing.T
	disk *Disk
	n    *Network
	key  SSHKey
}

func newOnlineRig(t *testing.T, g guest) *onlineRig {
	r := &onlineRig{t, newDisk(t, g.image), NewNetwork(t), NewSSHKey(t)}
	r.n.Run("ip address add 203.0.113.9/32 dev lo; ip address add 2001:db8:9::9/128 dev lo")
	for _, address := range []string{"203.0.113.9:80", "[2001:db8:9::9]:80"} {
		r.n.Serve(address, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "fetched") }))
	}
	return r
}

// serve starts DHCP and DNS. The page is off the link, so it takes the default route.
func (r *onlineRig) serve(options ...string) {
	r.n.Dnsmasq(append(options, "--host-record=mirror.example.org,203.0.113.9,2001:db8:9::9")...)
}

func (r *onlineRig) seed(instanceID string, more ...agenttest.Entry) map[string]string {
	return NoCloud(instanceID, basic(r.t, append(more,
		entry("user-data", "text/cloud-config", "#cloud-config\nssh_authorized_keys: ["+r.key.Public+"]\n"),
		script("online.sh", `echo "$INSTANCE_ID $(curl -sS http://mirror.example.org 2>&1)" >/run/online`),
	)...))
}

func (r *onlineRig) worked(m *Machine, instanceID, address string) {
	r.t.Helper()
	if status := m.finished(true); strings.Contains(status, "without a working network") {
		r.t.Errorf("%s\n%s", status, m.Run("ip address; ip route; ip -6 route"))
	}
	m.logBoot()
	if got := r.n.SSH(r.key, "debian@"+address, "cat /run/online"); got != instanceID+" fetched" {
		r.t.Errorf("the command got %q", got)
	}
}

// The image has its own network. udev takes the card's driver away, and loads it again
// only after the bundle's files are written.
func TestOnlineWithALateDriver(t *testing.T) {
	r := newOnlineRig(t, guest{variant: Networkd, policy: "handlers: {default_user: debian}\n", files: map[string]string{
		"etc/systemd/network/a.network": "[Match]\nName=e*\n[Network]\nDHCP=ipv4\n",
		"etc/udev/rules.d/99-late.rules": `ACTION=="add", SUBSYSTEM=="virtio", ATTR{device}=="0x0001", ` +
			`RUN+="/bin/sh -c 'rmmod virtio_net; until test -e /etc/provisioned; do sleep 1; done; sleep 3; modprobe virtio_net'"` + "\n",
	}})
	card := r.n.Card(macA, "192.0.2.1/24")
	r.serve("--dhcp-range=192.0.2.10,192.0.2.10")
	m := r.disk.Start(t, Boot{Seed: ISODisk(t, "cidata", r.seed("i-1")), Cards: []Card{card}})
	r.worked(m, "i-1", "192.0.2.10")
}

func TestOnlineWithACardThatIsPluggedInLater(t *testing.T) {
	r := newOnlineRig(t, onlineGuest())
	card := r.n.Card(macA, "192.0.2.1/24")
	card.Unplugged = true
	r.serve("--dhcp-range=192.0.2.10,192.0.2.10")
	m := r.disk.Start(t, Boot{Seed: ISODisk(t, "cidata", r.seed("i-1")), Cards: []Card{card}})
	m.WaitFor("SSH host key") // the files are written, and the command is next
	time.Sleep(5 * time.Second)
	m.Plug(card)
	r.worked(m, "i-1", "192.0.2.10")
}

// The first card gets its lease at once, with no route and no name server.
func TestOnlineByTheSecondCard(t *testing.T) {
	r := newOnlineRig(t, onlineGuest())
	cards := []Card{r.n.Card(macA, "198.51.100.1/24"), r.n.Card(macB, "192.0.2.1/24")}
	first := r.n.Dnsmasq("--port=0", "--interface=tap0", "--bind-interfaces", "--dhcp-range=198.51.100.10,198.51.100.10", "--dhcp-option=3", "--dhcp-option=6")
	m := r.disk.Start(t, Boot{Seed: ISODisk(t, "cidata", r.seed("i-1")), Cards: cards})
	m.Run("systemctl start network-online.target")
	contains(t, first.Log(), "DHCPACK(tap0)")
	r.serve("--interface=tap1", "--bind-interfaces", "--dhcp-range=192.0.2.10,192.0.2.10")
	m.Run("networkctl reconfigure $(basename -a /sys/class/net/e* | tail -1)") // so that it need not wait to ask again
	r.worked(m, "i-1", "192.0.2.10")
}

func TestOnlineWithIPv6Alone(t *testing.T) {
	r := newOnlineRig(t, onlineGuest())
	card := r.n.Card(macA, "2001:db8::1/64")
	// Unless the far end forwards, it tells its neighbours that it is no router, and networkd drops the route.
	r.n.Run("echo 1 >/proc/sys/net/ipv6/conf/all/forwarding")
	r.serve("--enable-ra", "--dhcp-range=2001:db8::,ra-only")
	r.worked(r.disk.Start(t, Boot{Seed: ISODisk(t, "cidata", r.seed("i-1")), Cards: []Card{card}}), "i-1", "2001:db8::5054:ff:fe00:a")
}

func TestOnlineIsGivenUpWithNoCard(t *testing.T) {
	r := newOnlineRig(t, onlineGuest())
	m := r.disk.Start(t, Boot{Seed: ISODisk(t, "cidata", r.seed("i-1"))})
	contains(t, m.finished(true), "commands start without a working network: the machine has no network card")
	m.logBoot()
	contains(t, m.Run("cat >/run/key <<'END'\n"+mustRun(t, "cat", r.key.File)+`
END
		chmod 600 /run/key; ssh -i /run/key -o StrictHostKeyChecking=no debian@localhost cat /run/online`), "i-1 curl:")
}

// An early command and a late one each need more room than the image has.
func TestOnlineWithABundleThatNeedsTheGrownRoot(t *testing.T) {
	for _, tt := range []struct {
		name  string
		entry agenttest.Entry
	}{
		{"early", entry("hook", "text/cloud-boothook", "#!/bin/sh\nfallocate -l 3G /srv/large\n")},
		{"late", script("large.sh", "fallocate -l 3G /srv/large")},
	} {
		t.Run(tt.name, func(t *testing.T) {
			r := newOnlineRig(t, onlineGuest())
			r.disk.Resize(t, 6*GiB)
			card := r.n.Card(macA, "192.0.2.1/24")
			r.serve("--dhcp-range=192.0.2.10,192.0.2.10")
			m := r.disk.Start(t, Boot{Seed: ISODisk(t, "cidata", r.seed("i-1", tt.entry)), Cards: []Card{card}})
			r.worked(m, "i-1", "192.0.2.10")
			m.expect("du -BG /srv/large", "4G /srv/large") // du rounds up
		})
	}
}

// The card's driver is not loaded when the agent starts, and the seed renames the card.
func TestOnlineWithARenamedCardAndThenANewInstanceOnACD(t *testing.T) {
	r := newOnlineRig(t, onlineGuest())
	card := r.n.Card(macA, "192.0.2.1/24")
	r.serve()
	boot := func(instanceID, network string) *Machine {
		seed := r.seed(instanceID)
		seed["network-config"] = network
		return r.disk.Start(t, Boot{Seed: ISO(t, "cidata", seed), Cards: []Card{card}, Cmdline: unloadDriver})
	}
	renamed := strings.Replace(proxmoxNetwork, "eth0", "wan0", 1)
	m := boot("i-1", renamed)
	r.worked(m, "i-1", "192.0.2.50")
	m.expect("ls /sys/class/net", "lo wan0")
	hostKey := r.n.hostKey("192.0.2.50")
	m.PowerOff()

	// Nothing is due, so logins open before the CD has been read.
	r.key = NewSSHKey(t)
	m = boot("i-2", strings.Replace(renamed, "192.0.2.50", "192.0.2.51", 1))
	r.worked(m, "i-2", "192.0.2.51")
	m.expect("journalctl -b -u textar-agent | grep -c 'unmet condition'; ls /sys/class/net", "1 lo wan0")
	if fresh := r.n.hostKey("192.0.2.51"); fresh == hostKey || !strings.Contains(m.Console(), fresh) {
		t.Errorf("sshd shows the host key %s, and the first instance had %s", fresh, hostKey)
	}
}
