//go:build bench && linux

package bench

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/textaragent/textar-agent/internal/test/agenttest"
	"github.com/textaragent/textar-agent/internal/test/vmtest"
	"github.com/textaragent/textar-agent/textar"
)

// TestGuest gives two guests the same cloud-config: one has cloud-init, and the
// other has the agent and gets it in a signed bundle.
func TestGuest(t *testing.T) {
	vmtest.Need(t)
	w := newWorkshop(t)
	// Both guests have host keys already, and making more would swamp the rest.
	config := "#cloud-config\nssh_deletekeys: false\nusers:\n- {name: alice, shell: /bin/bash}\nruncmd:\n- touch /var/tmp/ran\nwrite_files:\n"
	for _, e := range textFiles(20, 1000) {
		config += fmt.Sprintf("- {path: /%s, content: %q}\n", e.Name, e.Content)
	}
	bundle := w.sign("config.textar", []agenttest.Entry{{Header: textar.Header{Name: "config", Type: "text/cloud-config"}, Content: config}})

	guests := []struct {
		name, userData, wait, units string
		image                       *vmtest.Image
		samples                     []time.Duration
	}{
		{name: "textar-agent", userData: string(bundle), wait: "textar-agent status --wait", units: "textar-agent", image: guestImage(w, vmtest.Base)},
		{name: "cloud-init", userData: config, wait: "cloud-init status --wait", units: "cloud-init-local cloud-init-network cloud-config cloud-final", image: guestImage(w, vmtest.CloudInit)},
	}
	for range 3 {
		for i := range guests {
			g := &guests[i]
			m := g.image.Disk(t).Start(t, vmtest.Boot{Seed: vmtest.ISO(t, "CIDATA", vmtest.NoCloud("i-1", g.userData))})
			// Asking sooner would take the guest's processor from what is measured.
			m.Run("systemctl is-system-running --wait || true; sleep 3; " + g.wait + "; id alice; test -e /var/tmp/ran; test -s /srv/d000/f00019.conf")
			var total time.Duration
			for unit := range strings.FieldsSeq(g.units) {
				total += unitTime(t, m, unit)
			}
			g.samples = append(g.samples, total)
			m.Kill()
		}
	}
	fmt.Println("\nthe units' time in a first boot")
	for _, g := range guests {
		fmt.Printf("  %-14s %6.2f s  %v\n", g.name, median(g.samples).Seconds(), g.samples)
	}
	fmt.Printf("  ratio          1/%.1f\n", float64(median(guests[1].samples))/float64(median(guests[0].samples)))
}

func guestImage(w workshop, variant vmtest.Variant) *vmtest.Image {
	tree, err := vmtest.Unpack(variant, w.path(string(variant)))
	check(w.t, err)
	if variant == vmtest.Base {
		deb, err := vmtest.BuildPackage("deb", "", w.path("dist"))
		check(w.t, err)
		check(w.t, tree.Install(deb))
		policy, err := os.ReadFile(w.path("policy.yaml"))
		check(w.t, err)
		check(w.t, tree.Write("etc/textar-agent/policy.yaml", string(policy)))
	}
	image, err := tree.Image(tree.Dir + ".img")
	check(w.t, err)
	return image
}

// unitTime is from the start of a unit's process to its exit.
func unitTime(t *testing.T, m *vmtest.Machine, unit string) time.Duration {
	at := func(event string) time.Duration {
		micro, err := strconv.ParseInt(m.Run("systemctl show -P ExecMain"+event+"TimestampMonotonic "+unit), 10, 64)
		if err != nil || micro == 0 {
			t.Fatalf("%s has no %s time: %v", unit, event, err)
		}
		return time.Duration(micro) * time.Microsecond
	}
	return at("Exit") - at("Start")
}
