//go:build vmtest && linux

package vmtest

import (
	"fmt"
	"testing"
	"time"

	"github.com/textaragent/textar-agent/internal/test/agenttest"
	"github.com/textaragent/textar-agent/textar"
)

// socketGenerator stands in for Ubuntu's, which derives ssh.socket from sshd_config.
const socketGenerator = `#!/bin/sh
port=$(cat /etc/ssh/sshd_config.d/*.conf | sed -n 's/^Port //p')
mkdir "$1/ssh.socket.d"
printf '[Socket]\nListenStream=\nListenStream=%s\n' "${port:-22}" >"$1/ssh.socket.d/addresses.conf"
`

// A new port and ssh_pwauth are in effect at once: at a boot, where sshd has not
// started yet, and on a system where it is running.
func TestSSHDFollowsTheBundle(t *testing.T) {
	const generator = "usr/lib/systemd/system-generators/sshd-socket-generator"
	disk := newDisk(t, guest{
		files: map[string]string{generator: socketGenerator},
		setup: "chmod +x /" + generator + "; systemctl disable ssh.service; systemctl enable ssh.socket",
	}.image)
	bundle := func(port int, passwords bool) string {
		return signed(t,
			entry("etc/ssh/sshd_config.d/port.conf", "file", fmt.Sprintf("Port %d\n", port)),
			entry("config.yaml", "text/cloud-config", fmt.Sprintf("ssh_pwauth: %v\n", passwords)))
	}
	m := disk.Start(t, Boot{Seed: Credential("textar.bundle", bundle(2222, false))})
	offers := func(port int, methods string) {
		t.Helper()
		m.expect(fmt.Sprintf("ssh -p %d -o BatchMode=yes -o StrictHostKeyChecking=no nobody@127.0.0.1 2>&1 | grep -o 'denied.*)\\|refused'", port), methods)
	}
	apply := func(b string) {
		t.Helper()
		m.put("/run/bundle", b)
		m.Run("textar-agent /run/bundle || { journalctl -b -u ssh -u ssh.socket; exit 1; }")
	}
	m.Run("textar-agent status --wait")
	offers(22, "refused")
	offers(2222, "denied (publickey)")
	m.expect("journalctl -b -o cat -u ssh | grep -i reload", "")

	apply(bundle(2222, true))
	offers(2222, "denied (publickey,password)")
	apply(bundle(2223, false))
	offers(2222, "refused")
	offers(2223, "denied (publickey)")

	// An update goes back to the usual port, and one with a mistake leaves sshd as it is.
	update := func(day int, setting string) int {
		control := textar.Control{CreationDate: time.Date(2020, 1, day, 0, 0, 0, 0, time.UTC)}
		m.put("/run/bundle", sign(t, agenttest.BundleWith(t, control, entry("etc/ssh/sshd_config.d/port.conf", "file", setting+"\n"))))
		_, status := m.Try("textar-agent update /run/bundle")
		return status
	}
	if status := update(1, "# none"); status != 0 {
		t.Errorf("the update exits with %d", status)
	}
	offers(22, "denied (publickey)")
	if status := update(2, "Nonsense yes"); status != 1 {
		t.Errorf("the mistake exits with %d", status)
	}
	m.Run("textar-agent rollback")
	offers(22, "denied (publickey)")
}
