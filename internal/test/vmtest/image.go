//go:build linux

// Package vmtest boots Debian guests that have the agent's package installed.
// They run under QEMU with no network card, and need no KVM.
//
// Build an [Image] once, give each test a [Disk] of its own, and boot that as
// often as the test needs. A [Machine] takes commands over a serial line.
//
// The tests in this directory are behind the build tag vmtest; `make vmtest`
// runs them.
package vmtest

import (
	"bytes"
	_ "embed" // for the guest's side of the serial line
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/internal/test/testenv"
)

// A Variant is a set of Debian packages, as mkguest.sh defines it.
type Variant string

// The variants.
const (
	Base      Variant = "base"       // systemd, udev, dbus, a kernel, OpenSSH and sudo
	CloudInit Variant = "cloud-init" // also cloud-init, limited to NoCloud, and ignition
)

//go:embed shell.service
var shellUnit string

// Need skips the test unless this machine can build and boot guests.
func Need(t testing.TB) {
	t.Helper()
	testenv.NeedRoot(t)
	for _, tool := range []string{"mmdebstrap", "qemu-system-x86_64", "mke2fs", "debugfs", "genisoimage", "mkfs.vfat", "mcopy"} {
		testenv.NeedTool(t, tool)
	}
}

// BuildPackage writes the amd64 package of a format, "deb" or "rpm", into the
// empty directory dir, and returns its path. An empty version is git's.
func BuildPackage(format, version, dir string) (string, error) {
	top, err := moduleDir()
	if err != nil {
		return "", err
	}
	if _, err := run("env", "VERSION="+version, filepath.Join(top, "cmd/textar-agent/internal/packaging/build.sh"), format, dir, "amd64"); err != nil {
		return "", err
	}
	files, _ := filepath.Glob(filepath.Join(dir, "*."+format))
	if len(files) != 1 {
		return "", fmt.Errorf("%s holds %d packages, not one", dir, len(files))
	}
	return files[0], nil
}

// A Tree is a guest's files, unpacked on the host.
type Tree struct {
	Dir   string
	cache string
}

// Unpack puts a variant's files in dir. The first use of a variant builds it,
// which takes minutes.
func Unpack(variant Variant, dir string) (*Tree, error) {
	top, err := moduleDir()
	if err != nil {
		return nil, err
	}
	cache, err := run(filepath.Join(top, "internal/test/vmtest/mkguest.sh"), string(variant))
	if err != nil {
		return nil, err
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return nil, err
	}
	if _, err := run("tar", "-xf", filepath.Join(cache, "root.tar"), "-C", dir); err != nil {
		return nil, err
	}
	tree := &Tree{Dir: dir, cache: cache}
	if variant == CloudInit {
		// The guest has no locale for cloud-init to set, and RSA keys are slow to make.
		err = tree.Write("etc/cloud/cloud.cfg.d/99-vmtest.cfg",
			"datasource_list: [NoCloud]\nnetwork: {config: disabled}\nlocale: false\nssh_genkeytypes: [ed25519]\n")
	}
	return tree, err
}

// Write makes a file in the tree, and its directories.
func (tr *Tree) Write(name, content string) error { return writeFile(tr.Dir, name, content) }

// Run runs a shell command under chroot, and returns its output.
func (tr *Tree) Run(command string) (string, error) {
	return run("chroot", tr.Dir, "/usr/bin/env", "-i", "PATH=/usr/sbin:/usr/bin", "/bin/sh", "-ec", command)
}

// Install installs a Debian package under chroot, as an image builder does.
func (tr *Tree) Install(deb string) error {
	if _, err := run("cp", deb, filepath.Join(tr.Dir, "tmp/package.deb")); err != nil {
		return err
	}
	_, err := tr.Run("dpkg --force-unsafe-io -i /tmp/package.deb; rm /tmp/package.deb")
	return err
}

// An Image is a root filesystem that is copied, and never booted itself.
type Image struct{ path, cache string }

// Image adds the service behind [Machine.Run] to the tree, and writes the tree
// to an ext4 image at path.
func (tr *Tree) Image(path string) (*Image, error) {
	if err := tr.Write("etc/systemd/system/vmtest-shell.service", shellUnit); err != nil {
		return nil, err
	}
	if _, err := tr.Run("systemctl enable vmtest-shell.service"); err != nil {
		return nil, err
	}
	if _, err := run("mke2fs", "-q", "-t", "ext4", "-E", "lazy_itable_init=0", "-d", tr.Dir, path, "2G"); err != nil {
		return nil, err
	}
	return &Image{path, tr.cache}, nil
}

// A Disk is one guest's root filesystem. It lasts from boot to boot.
type Disk struct{ path, cache string }

// Disk returns a new copy of the image.
func (im *Image) Disk(t testing.TB) *Disk {
	t.Helper()
	d := &Disk{filepath.Join(t.TempDir(), "disk.img"), im.cache}
	mustRun(t, "cp", "--sparse=always", im.path, d.path)
	return d
}

// Add puts a new file in an existing directory of a disk that was never booted.
func (d *Disk) Add(t testing.TB, name, content string) {
	t.Helper()
	file := filepath.Join(writeTree(t, map[string]string{"file": content}), "file")
	mustRun(t, "debugfs", "-w", "-R", fmt.Sprintf(`write "%s" "/%s"`, file, name), d.path)
}

// Dump copies directories of a disk that is not in use into a new directory,
// under the same paths, as the next boot would find them. The disk itself is
// left as it is, with its journal unplayed.
func (d *Disk) Dump(t testing.TB, dirs ...string) string {
	t.Helper()
	out, spare := t.TempDir(), d.path+".copy"
	mustRun(t, "cp", "--sparse=always", d.path, spare)
	defer os.Remove(spare)
	// e2fsck exits with 1 when it has put something right.
	mustRun(t, "sh", "-c", `e2fsck -p "$1" || [ $? = 1 ]`, "sh", spare)
	for _, dir := range dirs {
		parent := filepath.Join(out, filepath.Dir(dir))
		if err := os.MkdirAll(parent, 0o755); err != nil {
			t.Fatal(err)
		}
		mustRun(t, "debugfs", "-R", fmt.Sprintf(`rdump "/%s" "%s"`, dir, parent), spare)
	}
	return out
}

func moduleDir() (string, error) { return run("go", "list", "-m", "-f", "{{.Dir}}") }

func writeFile(dir, name, content string) error {
	path := filepath.Join(dir, name)
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	return os.WriteFile(path, []byte(content), 0o644)
}

// run returns a program's standard output, without the space around it.
func run(args ...string) (string, error) {
	var stderr bytes.Buffer
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s: %w\n%s%s", strings.Join(args, " "), err, out, &stderr)
	}
	return strings.TrimSpace(string(out)), nil
}

func mustRun(t testing.TB, args ...string) string {
	t.Helper()
	out, err := run(args...)
	if err != nil {
		t.Fatal(err)
	}
	return out
}
