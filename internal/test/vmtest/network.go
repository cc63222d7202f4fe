//go:build linux

package vmtest

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/textaragent/textar-agent/internal/test/testenv"
)

// A Network is a new network namespace with no way out. It holds the far ends of
// a guest's cards, and the servers that the guest may reach.
type Network struct {
	t     testing.TB
	calls chan func()
	taps  int
}

// NewNetwork returns a network that has only a loopback device, and ends with the test.
func NewNetwork(t testing.TB) *Network {
	t.Helper()
	testenv.NeedRoot(t)
	testenv.NeedTool(t, "ip")
	n := &Network{t: t, calls: make(chan func())}
	entered := make(chan error)
	go func() {
		// The thread is never unlocked, so no other goroutine runs in the namespace.
		runtime.LockOSThread()
		err := syscall.Unshare(syscall.CLONE_NEWNET)
		entered <- err
		if err != nil {
			return
		}
		for call := range n.calls {
			call()
		}
	}()
	if err := <-entered; err != nil {
		testenv.Missing(t, "no network namespace: "+err.Error())
	}
	t.Cleanup(func() { close(n.calls) })
	n.Run("ip link set lo up; echo 0 >/proc/sys/net/ipv6/conf/default/accept_dad")
	return n
}

// Do calls f in the namespace, where the sockets and processes that it makes
// then stay. Goroutines that f starts are outside. f must not end the test.
func (n *Network) Do(f func()) {
	done := make(chan struct{})
	n.calls <- func() {
		defer close(done)
		f()
	}
	<-done
}

// Try runs a command in the namespace under `sh -e`, and returns its trimmed standard output.
func (n *Network) Try(command string) (out string, err error) {
	n.Do(func() { out, err = run("sh", "-ec", command) })
	return out, err
}

// Run is [Network.Try] for a command that must succeed.
func (n *Network) Run(command string) string {
	n.t.Helper()
	out, err := n.Try(command)
	if err != nil {
		n.t.Fatal(err)
	}
	return out
}

// A Card is a virtio network card, for [Boot.Cards]. A copy with another MAC
// is a replaced card on the same wire.
type Card struct {
	MAC string
	Tap string // the device at the far end: tap0, tap1 and so on
	// Unplugged leaves the card out of the guest until [Machine.Plug].
	Unplugged bool
	network   *Network
}

// Card makes a card, and gives its far end addresses such as 192.0.2.1/24.
func (n *Network) Card(mac string, addresses ...string) Card {
	n.t.Helper()
	card := Card{MAC: mac, Tap: fmt.Sprintf("tap%d", n.taps), network: n}
	n.taps++
	n.Run(fmt.Sprintf("ip tuntap add %s mode tap; ip link set %[1]s up", card.Tap))
	for _, address := range addresses {
		if strings.Contains(address, ":") {
			address += " nodad" // usable before the guest gives the tap a carrier
		}
		n.Run("ip address add " + address + " dev " + card.Tap)
	}
	return card
}

func (c Card) qemuArgs() []string {
	wire := []string{"-netdev", fmt.Sprintf("tap,id=%s,ifname=%[1]s,script=no,downscript=no", c.Tap)}
	if c.Unplugged {
		// The socket is abstract, and so belongs to the network's namespace.
		return append(wire, "-chardev", "socket,id=monitor,server=on,wait=off,abstract=on,tight=on,path="+c.Tap, "-mon", "chardev=monitor")
	}
	return append(wire, "-device", c.device())
}

func (c Card) device() string {
	return fmt.Sprintf("virtio-net-pci,netdev=%s,mac=%s,romfile=", c.Tap, c.MAC)
}

// Plug adds the guest's one unplugged card while it runs.
func (m *Machine) Plug(c Card) {
	m.t.Helper()
	var monitor net.Conn
	var err error
	c.network.Do(func() { monitor, err = net.Dial("unix", "@"+c.Tap) })
	if err == nil {
		m.t.Cleanup(func() { monitor.Close() })
		_, err = fmt.Fprintln(monitor, "device_add", c.device())
	}
	if err != nil {
		m.t.Fatal(err)
	}
	go func() { _, _ = io.Copy(io.Discard, monitor) }() // the monitor stalls unless its echo is read
}

// Listen listens on a TCP address in the namespace until the test ends.
func (n *Network) Listen(address string) net.Listener {
	n.t.Helper()
	var listener net.Listener
	var err error
	n.Do(func() { listener, err = net.Listen("tcp", address) })
	if err != nil {
		n.t.Fatal(err)
	}
	n.t.Cleanup(func() { listener.Close() })
	return listener
}

// Serve serves HTTP in the namespace until the test ends, and returns the server's URL.
func (n *Network) Serve(address string, handler http.Handler) string {
	n.t.Helper()
	listener, server := n.Listen(address), &http.Server{Handler: handler}
	go func() { _ = server.Serve(listener) }() // it fails only by being closed
	n.t.Cleanup(func() { server.Close() })
	return "http://" + listener.Addr().String()
}

// A Daemon is a program that runs in a [Network] until the test ends.
type Daemon struct{ output console }

// Log returns all that the program has printed.
func (d *Daemon) Log() string { return d.output.String() }

// Start starts a program in the namespace. Its output is shown if the test fails.
func (n *Network) Start(program string, args ...string) *Daemon {
	n.t.Helper()
	d := &Daemon{}
	cmd := exec.Command(testenv.NeedTool(n.t, program), args...)
	cmd.Stdout, cmd.Stderr = &d.output, &d.output
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	cmd.WaitDelay = time.Second
	var err error
	n.Do(func() { err = cmd.Start() })
	if err != nil {
		n.t.Fatal(err)
	}
	n.t.Cleanup(func() {
		_ = cmd.Process.Kill() // it may have exited
		_ = cmd.Wait()
		if text := d.Log(); n.t.Failed() {
			n.t.Logf("the end of %s's output:\n%s", program, text[max(0, len(text)-4000):])
		}
	})
	return d
}

// Dnsmasq starts dnsmasq with options such as --dhcp-range, and waits until it
// serves. It reads none of the host's files, and logs every DHCP and DNS request.
func (n *Network) Dnsmasq(options ...string) *Daemon {
	n.t.Helper()
	d := n.Start("dnsmasq", append([]string{
		"--no-daemon", "--conf-file=" + os.DevNull, "--no-resolv", "--no-hosts", "--leasefile-ro", "--no-ping",
		"--log-facility=-", "--log-dhcp", "--log-queries",
	}, options...)...)
	for deadline := time.Now().Add(time.Minute); !strings.Contains(d.Log(), "started, version"); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			n.t.Fatal("dnsmasq did not start")
		}
	}
	return d
}

// An SSHKey is a user's key pair.
type SSHKey struct {
	File   string // the private key
	Public string // a line for authorized_keys
}

// NewSSHKey makes an Ed25519 key.
func NewSSHKey(t testing.TB) SSHKey {
	t.Helper()
	file := filepath.Join(t.TempDir(), "key")
	mustRun(t, testenv.NeedTool(t, "ssh-keygen"), "-q", "-t", "ed25519", "-N", "", "-C", "vmtest", "-f", file)
	return SSHKey{file, mustRun(t, "cat", file+".pub")}
}

// TrySSH logs in once to a destination such as root@192.0.2.10, accepting any
// host key, and returns the trimmed standard output of a command.
func (n *Network) TrySSH(key SSHKey, destination, command string) (out string, err error) {
	n.Do(func() {
		out, err = run("ssh", "-F", "none", "-i", key.File, "-o", "IdentitiesOnly=yes", "-o", "IdentityAgent=none",
			"-o", "BatchMode=yes", "-o", "ConnectTimeout=60", "-o", "ServerAliveInterval=60", "-o", "LogLevel=error",
			"-o", "StrictHostKeyChecking=no", "-o", "UserKnownHostsFile="+os.DevNull, destination, command)
	})
	return out, err
}

// SSH waits up to three minutes for a login to work, and then runs a command that must succeed.
func (n *Network) SSH(key SSHKey, destination, command string) string {
	n.t.Helper()
	for deadline := time.Now().Add(3 * time.Minute); ; time.Sleep(2 * time.Second) {
		out, err := n.TrySSH(key, destination, command)
		if err == nil {
			return out
		}
		// ssh keeps the status 255 for its own failures.
		var exit *exec.ExitError
		if !errors.As(err, &exit) || exit.ExitCode() != 255 || time.Now().After(deadline) {
			n.t.Fatal(err)
		}
	}
}
