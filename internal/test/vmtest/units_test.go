//go:build vmtest && linux

package vmtest

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/textaragent/textar-agent/internal/test/agenttest"
	"github.com/textaragent/textar-agent/textar"
)

func unit(name, params, content string) agenttest.Entry {
	return entry(name, textar.Type("application/x-systemd-unit"+params), content)
}

const (
	sleeper   = "[Service]\nExecStart=/bin/sleep infinity\n"
	multiUser = "[Install]\nWantedBy=multi-user.target\n"
)

func TestUserLogsIn(t *testing.T) {
	disk := newDisk(t, shared.base)
	key := filepath.Join(t.TempDir(), "key")
	mustRun(t, "ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key)
	private, err := os.ReadFile(key)
	if err != nil {
		t.Fatal(err)
	}
	disk.Add(t, "root/key", string(private))
	m := disk.Start(t, cidata(t, "i-1", basic(t,
		entry("config", "text/cloud-config", `#cloud-config
users:
  - name: deploy
    shell: /bin/sh
    sudo: ALL=(ALL) NOPASSWD:ALL
    ssh_authorized_keys:
      - `+mustRun(t, "cat", key+".pub")+"\n"),
		unit("app.service", "", sleeper+"User=deploy\n"+multiUser),
	)))
	m.provisioned("nocloud", "i-1")
	m.expect(`chmod 600 /root/key
		ssh -q -i /root/key -o BatchMode=yes -o StrictHostKeyChecking=no deploy@127.0.0.1 \
			'id -un; sudo -n id -u; systemctl is-active app; systemctl is-enabled app'`, "deploy 0 active enabled")
}

func TestUnits(t *testing.T) {
	disk := newDisk(t, shared.base)
	web := unit("web.service", "", sleeper+"Environment=V=1\n"+multiUser+"Alias=www.service\n")
	// This boot has no D-Bus daemon, and SSH is started by its socket too.
	boot := cidata(t, "i-1", basic(t,
		web,
		unit("idle.service", "; start=no", sleeper+multiUser),
		unit("worker@a.service", "", ""),
		unit("worker@.service", "", sleeper+multiUser),
		unit("job.service", "", "[Service]\nType=oneshot\nExecStart=/bin/touch /run/job\n"),
		unit("job.timer", "", "[Timer]\nOnActiveSec=1d\n[Install]\nWantedBy=timers.target\n"),
		unit("echo.service", "", sleeper+multiUser),
		unit("echo.socket", "", "[Socket]\nListenStream=/run/echo\n[Install]\nWantedBy=sockets.target\n"),
		unit("ssh.service.d/env.conf", "", "[Service]\nEnvironment=FROM=bundle\n"),
		unit("apt-daily.timer", "; mask=yes", ""),
	))
	boot.Cmdline = "systemd.mask=dbus.socket systemd.mask=dbus.service systemd.mask=systemd-logind.service systemd.wants=ssh.socket"
	update := signed(t,
		unit("web.service", "", sleeper+"Environment=V=2\n"+multiUser+"Alias=www.service\n"),
		unit("idle.service.d/v.conf", "", "[Service]\nEnvironment=V=2\n"),
		unit("worker@.service.d/v.conf", "", "[Service]\nEnvironment=V=2\n"),
		unit("echo.socket", "", "[Socket]\nListenStream=/run/echo2\n[Install]\nWantedBy=sockets.target\n"),
	)
	disk.Add(t, "root/update.textar", update)
	disk.Add(t, "root/back.textar", signed(t, web))
	disk.Add(t, "root/broken.textar", signed(t,
		unit("broken.service", "; start=yes", "[Service]\nType=oneshot\nExecStart=/bin/false\n")))

	m := disk.Start(t, boot)
	t.Log(m.provisioned("nocloud", "i-1"))
	m.expect("systemctl is-active www worker@a job.timer echo.socket echo idle apt-daily.timer; ls /run/job 2>/dev/null",
		"active active active active active inactive inactive")
	m.expect("systemctl is-enabled web idle worker@a job.timer job apt-daily.timer", "enabled enabled enabled enabled static masked")
	m.expect("journalctl -b -o cat _PID=1 | grep -c '^Reloading finished'", "1")
	m.expect(`systemctl show -P Environment ssh`, "FROM=bundle")

	const environment = `for u in web worker@a; do grep -zo '^V=.*' /proc/$(systemctl show -P MainPID $u)/environ | tr '\0' ' '; done`
	m.Run("textar-agent /root/update.textar")
	m.expect(environment, "V=2 V=2")
	m.expect("systemctl is-active idle echo echo.socket; ls /run/echo2", "inactive active active /run/echo2")

	pids := m.Run("systemctl show -P MainPID web worker@a echo | xargs")
	m.Run("textar-agent --force /root/update.textar")
	m.expect("systemctl show -P MainPID web worker@a echo", pids)

	m.Run("textar-agent /root/back.textar")
	m.expect(environment, "V=1 V=2")
	m.Run("sed -i s/V=1/V=edited/ /etc/systemd/system/web.service; systemctl daemon-reload; systemctl restart web")
	m.Run("textar-agent /root/back.textar")
	m.expect(environment, "V=1 V=2")

	out, code := m.Try("textar-agent /root/broken.textar")
	contains(t, out, "starting broken.service", "exit-code")
	if code != 1 {
		t.Errorf("a failed start exited with %d", code)
	}
}
