//go:build vmtest && linux

package vmtest

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/textaragent/textar-agent/internal/test/agenttest"
	"github.com/textaragent/textar-agent/textar"
)

// fixtures is what the tests share. Each part is built when first needed.
type fixtures struct {
	dir             string
	deb             func() (string, error)
	base, cloudInit func() (*Image, error)
	images          sync.Map // from a guest's description to the function that builds it once
}

var shared fixtures

func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "vmtest")
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	defer os.RemoveAll(dir)
	shared = fixtures{
		dir:       dir,
		deb:       sync.OnceValues(buildDebAndKey),
		base:      guest{}.image,
		cloudInit: guest{variant: CloudInit, setup: "cp /usr/share/textar-agent/90-textar-agent.cfg /etc/cloud/cloud.cfg.d/"}.image,
	}
	m.Run()
}

// agent is the packaged binary, for use on the host.
func agent() string { return filepath.Join(shared.dir, "unpacked/usr/bin/textar-agent") }

func buildDebAndKey() (string, error) {
	deb, err := BuildPackage("deb", "1.0.0", filepath.Join(shared.dir, "dist"))
	if err != nil {
		return "", err
	}
	_, err = run("sh", "-ec", `cd "$1"; dpkg -x "$2" unpacked
		"$3" keygen --no-passphrase -o ops
		"$3" policy init ops.pub >policy.yaml`, "sh", shared.dir, deb, agent())
	return deb, err
}

// witness records whether the bundle's files were there when a unit started.
const witness = "[Service]\nExecStartPre=-/bin/cp /etc/provisioned /run/seen-by-%N\n"

// A guest describes an image, as in newDisk(t, guest{variant: Networkd}.image).
// Unless noAgent is set, it has the agent's package and a policy that accepts
// what signed returns.
type guest struct {
	variant  Variant  // Base if empty
	packages []string // more Debian packages
	noAgent  bool
	policy   string            // YAML that is appended to the policy
	files    map[string]string // by path from the root
	setup    string            // a script that runs last, under chroot
	layout   Layout
}

// image builds the image, once for all tests that describe the same guest.
func (g guest) image() (*Image, error) {
	name := fmt.Sprintf("%.8x.img", sha256.Sum256(fmt.Appendf(nil, "%#v", g)))
	build, _ := shared.images.LoadOrStore(name, sync.OnceValues(func() (*Image, error) {
		return g.build(filepath.Join(shared.dir, name))
	}))
	return build.(func() (*Image, error))()
}

func (g guest) build(path string) (*Image, error) {
	tree, err := Open(cmp.Or(g.variant, Base), g.packages...)
	if err != nil {
		return nil, err
	}
	defer tree.Close()
	files := map[string]string{}
	if !g.noAgent {
		deb, err := shared.deb()
		if err != nil {
			return nil, err
		}
		if err := tree.Install(deb); err != nil {
			return nil, err
		}
		policy, err := os.ReadFile(filepath.Join(shared.dir, "policy.yaml"))
		if err != nil {
			return nil, err
		}
		files["etc/textar-agent/policy.yaml"] = string(policy) + g.policy
		files["etc/systemd/system/ssh.service.d/witness.conf"] = witness
		files["etc/systemd/system/systemd-user-sessions.service.d/witness.conf"] = witness
	}
	maps.Copy(files, g.files)
	for name, content := range files {
		if err := tree.Write(name, content); err != nil {
			return nil, err
		}
	}
	if _, err := tree.Run(g.setup); err != nil {
		return nil, err
	}
	return tree.ImageWithLayout(path, g.layout)
}

func newDisk(t *testing.T, image func() (*Image, error)) *Disk {
	t.Helper()
	Need(t)
	im, err := image()
	if err != nil {
		t.Fatal(err)
	}
	return im.Disk(t)
}

func entry(name string, kind textar.Type, content string) agenttest.Entry {
	return agenttest.Entry{Header: textar.Header{Name: name, Type: kind}, Content: content}
}

func script(name, content string) agenttest.Entry {
	return entry(name, "text/x-shellscript", "#!/bin/sh\nset -e\n"+content+"\n")
}

// signed returns a bundle that the guests' policy accepts.
func signed(t *testing.T, entries ...agenttest.Entry) string {
	t.Helper()
	return sign(t, agenttest.Bundle(t, entries...))
}

func sign(t *testing.T, bundle []byte) string {
	t.Helper()
	if _, err := shared.deb(); err != nil {
		t.Fatal(err)
	}
	path := filepath.Join(t.TempDir(), "bundle.textar")
	if err := os.WriteFile(path, bundle, 0o644); err != nil {
		t.Fatal(err)
	}
	mustRun(t, agent(), "sign", "--key", filepath.Join(shared.dir, "ops.key"), path)
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

// basic is a file, and a script that records the instance id.
func basic(t *testing.T, more ...agenttest.Entry) string {
	t.Helper()
	return signed(t, append([]agenttest.Entry{
		entry("etc/provisioned", textar.TypeFile, "from the bundle\n"),
		script("instance.sh", `echo "$INSTANCE_ID" >>/var/log/instances`),
	}, more...)...)
}

func cidata(t *testing.T, instanceID, userData string) Boot {
	t.Helper()
	return Boot{Seed: ISO(t, "CIDATA", NoCloud(instanceID, userData))}
}

// expect runs a command, and compares the words of its output.
func (m *Machine) expect(command, want string) {
	m.t.Helper()
	if out, _ := m.Try(command); strings.Join(strings.Fields(out), " ") != want {
		m.t.Errorf("%s\n got: %s\nwant: %s", command, out, want)
	}
}

// finished waits for the agent, checks how its unit ended and that the boot
// had no ordering cycle, and returns the agent's status.
func (m *Machine) finished(succeeds bool) string {
	m.t.Helper()
	status, code := m.Try("textar-agent status --wait")
	if (code == 0) != succeeds {
		m.t.Fatalf("status exited with %d:\n%s\n%s", code, status, m.Run("journalctl -b -u textar-agent -n 40"))
	}
	m.expect(`while [ "$(systemctl show -P MainPID textar-agent)" != 0 ]; do sleep 0.2; done
		systemctl is-active textar-agent ssh systemd-user-sessions`,
		map[bool]string{true: "active", false: "failed"}[succeeds]+" active active")
	m.expect("journalctl -b -o cat | grep -i 'ordering cycle'", "")
	return status
}

// provisioned checks a successful first boot with a basic bundle.
func (m *Machine) provisioned(source, instanceID string) string {
	m.t.Helper()
	status := m.finished(true)
	contains(m.t, status, source, instanceID, "ops")
	m.expect("cat /etc/provisioned /var/log/instances", "from the bundle "+instanceID)
	m.expect("cat /run/seen-by-ssh /run/seen-by-systemd-user-sessions", "from the bundle from the bundle")
	m.expect("grep -E 'iso9660|vfat' /proc/mounts", "")
	return status
}

func contains(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q is missing from:\n%s", part, text)
		}
	}
}
