//go:build linux

package vmtest

import (
	"bufio"
	"cmp"
	"encoding/base64"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

// patience bounds every wait. An emulated guest on a busy host is slow.
const patience = 10 * time.Minute

// cmdline starts every guest's kernel command line. When the host is busy, the
// timer check fails by chance, and units take longer than systemd allows.
// With norandmaps, libraries keep their addresses, so QEMU need not translate them anew for each process.
// The list of security modules leaves out BPF, whose set-up takes a quarter of an emulated boot.
const cmdline = "root=LABEL=root console=ttyS0 panic=-1 loglevel=4 systemd.getty_auto=no " +
	"no_timer_check systemd.default_timeout_start_sec=600 mitigations=off cryptomgr.notests norandmaps lsm=landlock,yama,apparmor "

// Boot says how to start a guest.
type Boot struct {
	Seed    Seed
	Cmdline string   // added to the kernel's command line
	UUID    string   // the DMI product UUID; empty for a fixed one
	Drives  []*Drive // attached after the root disk, in this order
	Cards   []Card   // network cards, in this order, all of one [Network]
	TPM     *TPM     // nil for none
	Args    []string // added to QEMU's arguments, such as -icount or a larger -m
}

// A Machine is one boot of a guest. A reboot ends it, as a power-off does.
type Machine struct {
	t       testing.TB
	qemu    *exec.Cmd
	exited  chan struct{}
	console console
	line    *os.File
	replies *bufio.Reader
	up      bool
}

// Start boots the disk, and returns at once. The machine is killed when the
// test ends, and its console is shown if the test failed.
func (d *Disk) Start(t testing.TB, b Boot) *Machine {
	t.Helper()
	fds, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC|syscall.SOCK_NONBLOCK, 0)
	if err != nil {
		t.Fatal(err)
	}
	ours, theirs := os.NewFile(uintptr(fds[0]), "serial line"), os.NewFile(uintptr(fds[1]), "serial line")
	defer theirs.Close()

	m := &Machine{t: t, exited: make(chan struct{}), line: ours, replies: bufio.NewReader(ours)}
	m.qemu = exec.Command("qemu-system-x86_64", d.qemuArgs(b)...)
	m.qemu.Stdout, m.qemu.Stderr = &m.console, &m.console
	m.qemu.ExtraFiles = []*os.File{theirs}
	if b.TPM != nil {
		control := b.TPM.start(t)
		defer control.Close()
		m.qemu.ExtraFiles = append(m.qemu.ExtraFiles, control)
	}
	m.qemu.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if len(b.Cards) > 0 {
		b.Cards[0].network.Do(func() { err = m.qemu.Start() })
	} else {
		err = m.qemu.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	go func() {
		_ = m.qemu.Wait() // being killed is one of its usual ends
		close(m.exited)
	}()
	t.Cleanup(func() {
		m.Kill()
		ours.Close()
		if t.Failed() {
			text := m.Console()
			t.Logf("the end of the console:\n%s", text[max(0, len(text)-6000):])
		}
	})
	return m
}

func (d *Disk) qemuArgs(b Boot) []string {
	accelerator := "tcg"
	if os.Getenv("VMTEST_KVM") == "1" {
		accelerator = "kvm"
	}
	args := []string{
		"-nodefaults", "-nic", "none", "-display", "none", "-no-reboot",
		"-accel", accelerator, "-m", "1024", "-device", "virtio-rng-pci",
		"-uuid", cmp.Or(b.UUID, "11111111-2222-4333-8444-555555555555"),
		"-kernel", filepath.Join(d.image.cache, "vmlinuz"), "-initrd", d.initrd(),
		"-append", cmdline + b.Cmdline,
		"-serial", "stdio", "-chardev", "socket,id=line,fd=3", "-serial", "chardev:line",
	}
	for i, drive := range append([]*Drive{&d.Drive}, b.Drives...) {
		args = append(args, drive.qemuArgs(i)...)
	}
	for _, card := range b.Cards {
		args = append(args, card.qemuArgs()...)
	}
	if b.TPM != nil {
		args = append(args, "-chardev", "socket,id=tpm,fd=4", "-tpmdev", "emulator,id=tpm,chardev=tpm", "-device", "tpm-tis,tpmdev=tpm")
	}
	return slices.Concat(args, b.Seed, b.Args)
}

// Try waits for the guest to reach multi-user.target, runs a command as root
// under `sh -e`, and returns its trimmed output and its exit status.
func (m *Machine) Try(command string) (string, int) {
	m.t.Helper()
	for !m.up {
		m.up = strings.HasSuffix(m.readLine("the boot"), "ready")
	}
	if _, err := fmt.Fprintln(m.line, base64.StdEncoding.EncodeToString([]byte(command))); err != nil {
		m.t.Fatalf("sending %q: %v", command, err)
	}
	reply := m.readLine(command)
	number, encoded, _ := strings.Cut(reply, " ")
	status, statusErr := strconv.Atoi(number)
	out, err := base64.StdEncoding.DecodeString(encoded)
	if statusErr != nil || err != nil {
		m.t.Fatalf("%s: garbled reply %q", command, reply)
	}
	return strings.TrimSpace(string(out)), status
}

// Run is [Machine.Try] for a command that must succeed.
func (m *Machine) Run(command string) string {
	m.t.Helper()
	out, status := m.Try(command)
	if status != 0 {
		m.t.Fatalf("%s: exit status %d\n%s", command, status, out)
	}
	return out
}

func (m *Machine) readLine(awaited string) string {
	m.t.Helper()
	if err := m.line.SetDeadline(time.Now().Add(patience)); err != nil {
		m.t.Fatal(err)
	}
	line, err := m.replies.ReadString('\n')
	if err != nil {
		m.t.Fatalf("waiting for %s: %v", awaited, err)
	}
	return strings.TrimSpace(line)
}

// Console returns what the guest has written to its console so far.
func (m *Machine) Console() string { return m.console.String() }

// WaitFor returns within milliseconds of text appearing on the console.
func (m *Machine) WaitFor(text string) {
	m.t.Helper()
	if !m.shows(text, patience) {
		m.t.Fatalf("the console never showed %q", text)
	}
}

// shows waits for text to appear on the console, and reports whether it did in time.
func (m *Machine) shows(text string, within time.Duration) bool {
	deadline := time.After(within)
	for ended := false; !strings.Contains(m.Console(), text); {
		if ended {
			return false
		}
		select {
		case <-time.After(5 * time.Millisecond):
		case <-m.exited:
			ended = true
		case <-deadline:
			ended = true
		}
	}
	return true
}

// Wait waits for the guest to power off or reboot.
func (m *Machine) Wait() {
	m.t.Helper()
	select {
	case <-m.exited:
	case <-time.After(patience):
		m.t.Fatal("the guest did not shut down")
	}
}

// PowerOff shuts the guest down in good order.
func (m *Machine) PowerOff() {
	m.t.Helper()
	m.Run("true")
	// No reply is awaited: the shutdown may end the service before it is sent.
	if _, err := fmt.Fprintln(m.line, base64.StdEncoding.EncodeToString([]byte("systemctl poweroff"))); err != nil {
		m.t.Fatal(err)
	}
	m.Wait()
}

// Kill cuts the power: what the guest has not sent to its disk is lost.
func (m *Machine) Kill() {
	_ = m.qemu.Process.Kill() // it may have exited
	<-m.exited
}

// console gathers a guest's output, without colours and carriage returns.
type console struct {
	mu       sync.Mutex
	text     strings.Builder
	inEscape bool
}

func (c *console) Write(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, b := range p {
		switch {
		case b == 0x1b:
			c.inEscape = true
		case c.inEscape:
			c.inEscape = b == '[' || b < '@'
		case b != '\r':
			c.text.WriteByte(b)
		}
	}
	return len(p), nil
}

func (c *console) String() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.text.String()
}
