//go:build vmtest && linux

package vmtest

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"
)

// eagerTimer spares the test a wait of 15 minutes.
const eagerTimer = "[Timer]\nOnCalendar=\nOnActiveSec=20\nOnUnitInactiveSec=20\nRandomizedDelaySec=0\nAccuracySec=1\n"

// A fleetGuide is the manual's page on updates, for a server in the test's network.
type fleetGuide struct {
	t    *testing.T
	page string
	// dir is the operator's directory, and www the web server's.
	dir, www string
}

// example returns the page's first block of code that holds a word.
func (g fleetGuide) example(word string) string {
	g.t.Helper()
	for _, block := range regexp.MustCompile("(?s)```(?:yaml|sh)\n(.*?)```").FindAllStringSubmatch(g.page, -1) {
		if strings.Contains(block[1], word) {
			return strings.ReplaceAll(block[1], "https://example.org", "http://192.0.2.1")
		}
	}
	g.t.Fatalf("no example holds %q", word)
	return ""
}

// publish runs commands as the operator, and puts the bundle on the server. It returns the bundle's digest.
func (g fleetGuide) publish(commands string) string {
	g.t.Helper()
	time.Sleep(time.Second) // dates count seconds
	out := mustRun(g.t, "env", "PATH="+filepath.Dir(agent())+":"+os.Getenv("PATH"), "sh", "-ec",
		fmt.Sprintf("cd %s; {\n%s\n} >&2; cp web.textar %s/new; mv %[3]s/new %[3]s/web.textar; textar-agent list web.textar 2>&1", g.dir, commands, g.www))
	digest := regexp.MustCompile(`[0-9a-f]{64}`).FindString(out)
	if digest == "" {
		g.t.Fatalf("no digest in:\n%s", out)
	}
	return digest
}

// awaitResult waits until the timer's run has ended, and compares the history's result for a bundle.
func (m *Machine) awaitResult(digest, want string) {
	m.t.Helper()
	line := m.Run(fmt.Sprintf(`until grep -qs %s /var/lib/textar-agent/state.json; do sleep 3; done
		while [ "$(systemctl show -P ActiveState textar-agent-update)" = activating ]; do sleep 2; done; textar-agent history | grep %.12[1]s`, digest))
	if !strings.Contains(line, "  "+want) {
		m.t.Fatalf("the history has %q, want %s:\n%s", line, want, m.Run("journalctl -b -u textar-agent-update -n 60"))
	}
}

// TestUpdatingAFleet follows the manual's page, and then sends updates that do harm.
func TestUpdatingAFleet(t *testing.T) {
	page, err := os.ReadFile("../../../docs/updates.md")
	must(t, err)
	g := fleetGuide{t, string(page), t.TempDir(), t.TempDir()}
	disk := newDisk(t, guest{
		variant: Networkd, packages: []string{"nginx"}, policy: "boot: {sources: [nocloud]}\n" + g.example("on_failure"),
		files: map[string]string{"etc/systemd/system/textar-agent-update.timer.d/eager.conf": eagerTimer},
	}.image)
	n, alice, bob := NewNetwork(t), NewSSHKey(t), NewSSHKey(t)
	card := n.Card(macA, "192.0.2.1/24")
	n.Start("busybox", "httpd", "-f", "-p", "192.0.2.1:80", "-h", g.www)
	network := "echo 'version: 2\nethernets: {card: {match: {macaddress: \"" + macA + "\"}, addresses: [%s/24], gateway4: %[2]s}}' >web/network-config\n"
	goodNetwork := fmt.Sprintf(network, "192.0.2.10", "192.0.2.1")
	g.publish(fmt.Sprintf("cp %s/ops.key .; cp %s.pub alice.pub; cp %s.pub bob.pub; mkdir web\n", shared.dir, alice.File, bob.File) + goodNetwork + g.example("check.sh"))
	first, err := os.ReadFile(filepath.Join(g.www, "web.textar"))
	must(t, err)
	boot := cidata(t, "web1", string(first))
	boot.Cards = []Card{card}
	m := disk.Start(t, boot)
	m.finished(true)
	serves := func(port string) {
		t.Helper()
		if got := n.Run("for port in 8080 8081; do ! busybox wget -qO /dev/null http://192.0.2.10:$port 2>/dev/null || echo $port; done"); got != port {
			t.Errorf("nginx serves the ports %q, want %s", got, port)
		}
		n.SSH(alice, "alice@192.0.2.10", "sudo true")
	}
	serves("8080")
	n.SSH(bob, "bob@192.0.2.10", "cp .ssh/authorized_keys saved")

	t.Log("the timer takes a new port, and drops a user")
	m.awaitResult(g.publish(g.example("8081")), "done")
	serves("8081")
	for _, before := range []string{"true", "cp /home/bob/saved /home/bob/.ssh/authorized_keys"} {
		m.Run(before)
		if _, err := n.TrySSH(bob, "bob@192.0.2.10", "true"); err == nil {
			t.Errorf("after %q, bob can log in", before)
		}
	}
	m.Run(": >/home/bob/.ssh/authorized_keys\n" + g.example("--dry-run"))
	contains(t, m.Run(g.example("history")), "Update ", "is as its bundle says")

	t.Log("an update moves sshd out of reach")
	const sshd = "web/files/etc/ssh/sshd_config.d"
	m.awaitResult(g.publish("mkdir -p "+sshd+"; echo 'Port 2222' >"+sshd+"/port.conf; sed -i s/8081/8080/ web/files/etc/nginx/conf.d/*; sh pack.sh --key ops.key"), "taken back")
	serves("8081")
	contains(t, m.Run("textar-agent status"), "taken back", "check.sh")

	t.Log("an update takes the machine off its network")
	m.awaitResult(g.publish("rm -r "+sshd+"; sed -i s/8080/8081/ web/files/etc/nginx/conf.d/*\n"+fmt.Sprintf(network, "198.51.100.10", "198.51.100.1")+"sh pack.sh --key ops.key"), "taken back")
	serves("8081")

	t.Log("the keys change")
	rotated := g.publish(goodNetwork + strings.Replace(g.example("--rotation"), "keygen", "keygen --no-passphrase", 1))
	m.awaitResult(rotated, "done")
	m.awaitResult(g.publish("rm web/keys.yaml; sh pack.sh --key ops.key"), "refused")

	t.Log("an update reboots the machine, which then has no network")
	g.publish(`mkdir -p web/files/etc/systemd/system; ln -s /dev/null web/files/etc/systemd/system/systemd-networkd.service
		echo 'power_state: {mode: reboot}' >>web/user-data.yaml; sh pack.sh --key new.key`)
	m.Wait()
	m = disk.Start(t, boot)
	m.WaitFor("rebooting with the files that were put back")
	m.Wait()
	m = disk.Start(t, boot)
	contains(t, m.finished(true), rotated, "taken back")
	serves("8081")
	t.Log(m.Run("textar-agent history"))
}
