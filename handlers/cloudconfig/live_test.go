//go:build linux

package cloudconfig

import (
	"context"
	"crypto/rand"
	"errors"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/textaragent/textar-agent/internal/host/disk"
	"github.com/textaragent/textar-agent/internal/test/testenv"
)

// tokenVariable tells the inner half of TestLive a random name. The outer half
// makes a file of that name in the throwaway root, and nowhere else.
const tokenVariable = "TEXTAR_TEST_THROWAWAY_ROOT"

func inThrowawayRoot(token string) bool {
	mark, err := os.ReadFile("/throwaway-" + token)
	return err == nil && token != "" && string(mark) == token && os.Getpid() == 1
}

// TestLive runs this test again inside a Debian root with namespaces of its
// own, where that root is the running system. Whatever no namespace contains
// is a stand-in.
func TestLive(t *testing.T) {
	if token, inner := os.LookupEnv(tokenVariable); inner {
		liveInside(t, token)
		return
	}
	m := newDebian(t)
	m.record("", "systemctl", "shutdown", "reboot", "mount", "swapon")
	m.record("case $* in *install*) touch /run/reboot-required; esac", "apt-get", "chronyd")
	m.sh("mkdir -p /run/systemd/system /run/systemd/units; ln -s id /run/systemd/units/invocation:sshd.service")
	self, err := os.Executable()
	must(t, err)
	must(t, testenv.Command(t, "cp", self, m.path("inner")).Run())
	token := rand.Text()
	m.write("throwaway-"+token, token)

	cmd := testenv.Command(t, "/inner", "-test.run=^TestLive$")
	cmd.Dir, cmd.Env = "/", []string{"PATH=/usr/bin:/bin", tokenVariable + "=" + token}
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Chroot: m.Root, Cloneflags: syscall.CLONE_NEWUTS | syscall.CLONE_NEWPID | syscall.CLONE_NEWNET | syscall.CLONE_NEWNS,
	}
	out, err := cmd.CombinedOutput()
	if err != nil && cmd.ProcessState == nil {
		testenv.Missing(t, "this test needs namespaces: "+err.Error())
	}
	if err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	const apt = "apt-get -q -y -o DPkg::Lock::Timeout=-1 -o Dpkg::Use-Pty=0 -o Dpkg::Options::=--force-confold "
	m.want("calls", `systemctl --job-mode=ignore-dependencies reload-or-restart sshd.service
swapon /swap.img
`+apt+`-o APT::Update::Error-Mode=any update
`+apt+`install a
systemctl reboot
next boot
systemctl daemon-reload
mount -a
swapon -a
systemctl enable chrony.service
systemctl restart chrony.service
runcmd on web
later entry
shutdown -r -- +5 -bye now
`)
}

func liveInside(t *testing.T, token string) {
	if !inThrowawayRoot(token) {
		t.Fatalf("%s is set, but / is not the throwaway root; unset it", tokenVariable)
	}
	m := newMachine(t, nil)
	m.Root = "/"
	docs := []string{`
hostname: web
ssh_pwauth: no
mounts: [[host:/export, /data, nfs]]
swap: {size: auto, maxsize: 1M}
ntp:
packages: [a]
package_reboot_if_required: yes
runcmd: ["echo runcmd on $(uname -n) >>/calls"]
power_state: {mode: reboot, delay: "+5", message: -bye now, condition: [test, -e, /swap.img]}`, `
runcmd: [echo later entry >>/calls]`}
	t.Log(m.tryApply(docs...)) // it stops for the reboot
	m.sh("echo next boot >>/calls")
	m.apply(docs...)
	m.apply(docs...)
	m.apply("power_state: {mode: poweroff, condition: exit 1}")
	stopWhileWaitingForADisk(m)
}

// stopWhileWaitingForADisk plans while udev stays busy, so that only the context can end the wait for a scratch disk.
func stopWhileWaitingForADisk(m *machine) {
	m.write("run/udev/queue", "")
	ctx, stop := context.WithTimeout(m.t.Context(), 100*time.Millisecond)
	defer stop()
	ended := make(chan error, 1)
	go func() {
		_, err := m.Plan(ctx, "b", m.bundle("fs_setup: [{device: ephemeral0, filesystem: ext4}]\nmounts: [[ephemeral0, /mnt]]"))
		ended <- err
	}()
	select {
	case err := <-ended:
		if !errors.Is(err, context.DeadlineExceeded) {
			m.t.Errorf("planning has ended with %v", err)
		}
	case <-time.After(disk.DefaultTimeout / 2):
		m.t.Error("planning still waits for the disk")
	}
}
