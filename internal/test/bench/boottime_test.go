//go:build bench && linux

package bench

import (
	"encoding/json"
	"flag"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/textaragent/textar-agent/internal/test/vmtest"
)

var (
	rounds      = flag.Int("boots", 3, "how many boots a median is taken of")
	showJournal = flag.Bool("journal", false, "log each boot's journal, and the processor time of the agent's units")
)

// compareGuests prints what each peer adds to a bare guest's first boot, and to a later one.
func compareGuests(t *testing.T, firstBoots int, guests []string, prepare preparer) {
	vmtest.Need(t)
	dir := newWorkshop(t).dir
	first, later := map[string]time.Duration{}, map[string]time.Duration{}
	for _, guest := range guests {
		t.Run(guest, func(t *testing.T) {
			s := prepare(workshop{t, dir}, guest)
			var disk *vmtest.Disk
			first[guest] = medianOfBoots(guest+", first boot", firstBoots, func(last bool) time.Duration {
				disk = s.image.Disk(t)
				if s.diskSize > 0 {
					disk.Resize(t, s.diskSize)
				}
				return s.measure(t, disk, guest != bare, last && guest != cloudInit)
			})
			if guest != cloudInit {
				s.boot.Args = append(s.boot.Args, "-snapshot") // so that each is the second boot
				later[guest] = medianOfBoots(guest+", later boot", *rounds, func(bool) time.Duration { return s.measure(t, disk, false, false) })
			}
		})
	}
	if len(later) < 2 || t.Failed() {
		return
	}
	ours := (first[agent] - first[bare]).Seconds()
	fmt.Printf("we add %.2f s to a first boot, and %.2f s to a later one\n", ours, (later[agent] - later[bare]).Seconds())
	if theirs := (first[cloudInit] - first[bare]).Seconds(); theirs > 0 {
		fmt.Printf("cloud-init adds %.2f s to a first boot, so we add 1/%.0f of that\n", theirs, theirs/ours)
	}
}

func medianOfBoots(what string, boots int, boot func(last bool) time.Duration) time.Duration {
	var samples []time.Duration
	for i := range boots {
		samples = append(samples, boot(i == boots-1).Round(time.Millisecond))
	}
	fmt.Printf("  %-26s %.2f s, the median of %v\n", what, median(samples).Seconds(), samples)
	return median(samples)
}

// measure boots a disk, and returns the time from systemd's start until sshd listens,
// logins are allowed, the card has its address, and the command has run if it is due.
func (s subject) measure(t *testing.T, disk *vmtest.Disk, provisions, bootsAgain bool) time.Duration {
	m := disk.Start(t, s.boot)
	defer m.Kill()
	if provisions {
		m.WaitFor("provisioned\n") // asking sooner would take the processor from what is measured
	}
	stamps := strings.Fields(m.Run(`until journalctl -b -q -u systemd-networkd -g 'DHCPv4 address' >/dev/null; do sleep 0.1; done
		systemctl show -P UserspaceTimestampMonotonic; systemctl show -P ActiveEnterTimestampMonotonic ssh systemd-user-sessions`))
	start := parse(t, stamps[0], time.Microsecond)
	ends := []time.Duration{parse(t, stamps[1], time.Microsecond), parse(t, stamps[2], time.Microsecond), addressTime(t, m)}
	if provisions {
		ran := m.Run("cat /run/ran")
		if !regexp.MustCompile(`(?s)\t00000000\t010200C0.*nameserver 192\.0\.2\.1`).MatchString(ran) {
			t.Errorf("the command ran without its route or its name server:\n%s", ran)
		}
		ends = append(ends, parse(t, strings.Fields(ran)[0], time.Second))
		if out, status := m.Try("set -x; id alice; test -s /srv/d000/f00019.conf\n" + s.verify); status != 0 {
			t.Errorf("the work was not done:\n%s", out)
		}
	}
	if slices.Min(ends) < start {
		t.Fatalf("sshd or logins have not started: %v", ends)
	}
	t.Logf("systemd started at %v; sshd, logins, the address and the command came at %v", start, ends)
	if *showJournal {
		t.Log(m.Run("journalctl -b -o short-monotonic --no-hostname -T kernel; systemctl show -p Id,CPUUsageNSec textar-agent textar-agent-network"))
	}
	if bootsAgain {
		m.Run("if command -v textar-agent; then textar-agent status --wait; fi; sync")
		m.PowerOff()
	}
	return slices.Max(ends) - start
}

// addressTime returns when networkd said that it has a lease. The journal gets the message a little later.
func addressTime(t *testing.T, m *vmtest.Machine) time.Duration {
	var entry struct {
		Monotonic string `json:"__MONOTONIC_TIMESTAMP"`
		Received  string `json:"__REALTIME_TIMESTAMP"`
		Sent      string `json:"_SOURCE_REALTIME_TIMESTAMP"`
	}
	check(t, json.Unmarshal([]byte(m.Run("journalctl -b -q -u systemd-networkd -g 'DHCPv4 address' -n 1 -o json")), &entry))
	return parse(t, entry.Monotonic, time.Microsecond) - parse(t, entry.Received, time.Microsecond) + parse(t, entry.Sent, time.Microsecond)
}

func parse(t *testing.T, number string, unit time.Duration) time.Duration {
	n, err := strconv.ParseFloat(number, 64)
	check(t, err)
	return time.Duration(n * float64(unit))
}
