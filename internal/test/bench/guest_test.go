//go:build bench && linux

package bench

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/internal/test/agenttest"
	"github.com/textaragent/textar-agent/internal/test/vmtest"
	"github.com/textaragent/textar-agent/textar"
)

// TestGuest measures what provisioning adds to a boot. Three guests boot with the
// same work on a CD: one is bare, one has the agent, and one has cloud-init.
func TestGuest(t *testing.T) {
	vmtest.Need(t)
	w := newWorkshop(t)
	// The guests have host keys already, and making more would swamp the rest.
	config := "#cloud-config\nssh_deletekeys: false\nusers:\n- {name: alice, shell: /bin/bash}\n" +
		"runcmd:\n- cat /proc/uptime >/run/ran; echo provisioned >/dev/ttyS0\nwrite_files:\n"
	for _, e := range textFiles(20, 1000) {
		config += fmt.Sprintf("- {path: /%s, content: %q}\n", e.Name, e.Content)
	}
	bundle := w.sign("config.textar", []agenttest.Entry{{Header: textar.Header{Name: "config", Type: "text/cloud-config"}, Content: config}})

	bareFirst, bareLater := bootTwice(t, guestImage(w, "bare", vmtest.Base), "")
	fmt.Printf("\nseconds of the guest's clock\n  bare          first boot %6.2f, later boot %6.2f\n", bareFirst, bareLater)
	first, later := bootTwice(t, guestImage(w, "agent", vmtest.Base), string(bundle))
	fmt.Printf("  textar-agent  first boot %+6.2f, later boot %+6.2f\n", first-bareFirst, later-bareLater)
	peer, _ := bootOnce(t, guestImage(w, "cloud-init", vmtest.CloudInit).Disk(t), config, true)
	fmt.Printf("  cloud-init    first boot %+6.2f\n  ratio         1/%.0f\n", peer-bareFirst, (peer-bareFirst)/(first-bareFirst))
}

func bootTwice(t *testing.T, image *vmtest.Image, userData string) (first, later float64) {
	disk := image.Disk(t)
	first, m := bootOnce(t, disk, userData, userData != "")
	m.PowerOff()
	later, m = bootOnce(t, disk, userData, false)
	m.Kill()
	return first, later
}

// bootOnce returns when multi-user.target was reached and the last command had
// run. The guest's clock counts instructions, so the host's load hardly matters.
func bootOnce(t *testing.T, disk *vmtest.Disk, userData string, provisions bool) (seconds float64, m *vmtest.Machine) {
	m = disk.Start(t, vmtest.Boot{Seed: vmtest.ISO(t, "CIDATA", vmtest.NoCloud("i-1", userData)), Args: []string{"-smp", "1", "-icount", "shift=0"}})
	number := func(command string) float64 {
		word, _, _ := strings.Cut(m.Run(command), " ")
		n, err := strconv.ParseFloat(word, 64)
		check(t, err)
		return n
	}
	if provisions {
		m.WaitFor("provisioned") // asking sooner would take the processor from what is measured
		seconds = number("id alice >/dev/null; test -s /srv/d000/f00019.conf; cat /run/ran")
	}
	seconds = max(seconds, number("systemctl show -P ActiveEnterTimestampMonotonic multi-user.target")/1e6)
	t.Log(m.Run("journalctl -b -o short-monotonic --no-hostname -u 'textar-agent*' -u ssh -u sysinit.target -u multi-user.target"))
	return seconds, m
}

func guestImage(w workshop, name string, variant vmtest.Variant) *vmtest.Image {
	tree, err := vmtest.Open(variant)
	check(w.t, err)
	defer tree.Close()
	if name == "agent" {
		deb, err := vmtest.BuildPackage("deb", "", w.path("dist"))
		check(w.t, err)
		check(w.t, tree.Install(deb))
		policy, err := os.ReadFile(w.path("policy.yaml"))
		check(w.t, err)
		check(w.t, tree.Write("etc/textar-agent/policy.yaml", string(policy)))
	}
	image, err := tree.Image(w.path(name + ".img"))
	check(w.t, err)
	return image
}
