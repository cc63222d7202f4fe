//go:build linux

// Package vmtest boots Debian 13 guests under QEMU.
//
// [Open] a [Tree], write it to an [Image] once, give each test a [Disk] of its
// own, and boot that as often as the test needs. A [Machine] takes commands over
// a serial line. A guest has no network card unless it is given one on a
// [Network], which has no way out.
//
// Guests are emulated, because on some hosts /dev/kvm opens and the guest then
// hangs. Set VMTEST_KVM=1 to use KVM.
//
// The tests in this directory are behind the build tag vmtest; `make vmtest`
// runs them.
package vmtest

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/textaragent/textar-agent/internal/test/testenv"
)

// Need skips the test unless this machine can build and boot guests.
func Need(t testing.TB) {
	t.Helper()
	testenv.NeedRoot(t)
	for _, tool := range []string{"mmdebstrap", "qemu-system-x86_64", "qemu-img", "unshare", "mke2fs", "debugfs", "genisoimage", "mkfs.vfat", "mcopy"} {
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
	if _, err := run("env", "VERSION="+version, filepath.Join(top, "packaging/build.sh"), format, dir, "amd64"); err != nil {
		return "", err
	}
	files, _ := filepath.Glob(filepath.Join(dir, "*."+format))
	if len(files) != 1 {
		return "", fmt.Errorf("%s holds %d packages, not one", dir, len(files))
	}
	return files[0], nil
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
	ctx, cancel := context.WithTimeout(context.Background(), time.Hour) // it may build a guest
	defer cancel()
	cmd := exec.CommandContext(ctx, args[0], args[1:]...)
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
