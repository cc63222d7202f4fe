package disk

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/textaragent/textar-agent/internal/host/proc"
	"github.com/textaragent/textar-agent/internal/test/testenv"
)

// Bind mounts stand in for disks, in a mount namespace of the test's own.
func TestMountCopiesWhatItWouldHide(t *testing.T) {
	if !testenv.OwnMounts(t) {
		return
	}
	dir := t.TempDir()
	for _, point := range []string{"/run", dir} {
		if err := syscall.Mount("none", point, "tmpfs", 0, ""); err != nil {
			t.Fatal(err)
		}
		defer syscall.Unmount(point, syscall.MNT_DETACH) //nolint:errcheck // the namespace ends with the test
	}
	sh := func(script string) string {
		t.Helper()
		cmd := testenv.Command(t, "sh", "-ec", script)
		cmd.Dir = dir
		out, err := cmd.CombinedOutput()
		if err != nil {
			t.Fatalf("%s: %v\n%s", script, err, out)
		}
		return strings.Join(strings.Fields(string(out)), " ")
	}
	sh(`mkdir -p var/lib empty/lost+found used cut/lib; chmod 1771 var; echo whole >var/lib/db; chown 7 var/lib/db; ln -s lib var/link
		echo own >used/file; echo half >cut/lib/db; touch cut/` + copyMarker)
	var log bytes.Buffer
	m := &Machine{Log: &log, Timeout: time.Millisecond}
	onVar := func(source, options string) Mount {
		return Mount{Source: dir + "/" + source, Dir: dir + "/var", Type: "none", Options: options}
	}
	for _, c := range []struct{ source, options, want string }{
		{"empty", "bind,ro", "755 lost+found"},
		{"empty", "bind", "1771 lib link lost+found whole 7"},
		{"used", "bind", "755 file"},
		{"cut", "bind", "1771 lib link whole 7"},
		{"missing", "bind", "1771 lib link whole 7"},
	} {
		for range 2 { // the second call must not mount it again
			if err := m.Mount(t.Context(), onVar(c.source, c.options)); err != nil {
				t.Fatalf("%v\n%s", err, &log)
			}
		}
		got := sh("stat -c %a var; ls -A var; if [ -e var/link ]; then cat var/link/db; stat -c %u var/lib/db; fi; umount var; ! mountpoint -q var")
		if got != c.want || sh("cat var/lib/db; ! test -e "+stagingDir) != "whole" {
			t.Errorf("%s with %s: got %q, want %q, with the original kept", c.source, c.options, got, c.want)
		}
	}

	wantError(t, m.Mount(t.Context(), Mount{Source: "none", Dir: dir + "/var", Type: "nosuch", Options: "nofail"}), "is not mounted at")
	sh("mount -t tmpfs none var/lib")
	wantError(t, m.Mount(t.Context(), onVar("used", "bind")), "would hide the one at")
}

func TestAnotherDiskAtTheMountPoint(t *testing.T) {
	f := newFake(t)
	f.attach("vdb", mib)
	f.attach("vdc", mib)
	f.mount("vdb", "/data", "ext4")
	f.must(f.Mount(t.Context(), Mount{Source: "/dev/vdb", Dir: "/data"}))
	wantError(t, f.Mount(t.Context(), Mount{Source: "/dev/vdc", Dir: "/data"}), "/dev/vdb is mounted at /data already")
	wantError(t, f.Mount(t.Context(), Mount{Source: "LABEL=x", Dir: "/other"}), "LABEL=x did not appear")
	wantError(t, f.Mount(t.Context(), Mount{Source: "LABEL=x", Dir: "/data"}), "LABEL=x would hide it")

	f.mount("vdb", "/home", "btrfs")
	wantError(t, f.Mount(t.Context(), Mount{Source: "/dev/vdc", Dir: "/home"}), "would hide it")
	f.put("/sys/fs/btrfs/1/devices/vdb", "")
	f.put("/sys/fs/btrfs/1/devices/vdc", "")
	f.must(f.Mount(t.Context(), Mount{Source: "/dev/vdc", Dir: "/home"}))
}

func TestNofailExcusesOnlyAMissingFilesystem(t *testing.T) {
	f := newFake(t)
	f.attach("vdb", mib)
	f.mount("vdb", "/var/log", "ext4")
	for source, want := range map[string]bool{"LABEL=x": true, "/dev/vdb": false} {
		err := f.Mount(t.Context(), Mount{Source: source, Dir: "/var"})
		if _, excused := errors.AsType[Unavailable](err); err == nil || excused != want {
			t.Errorf("%s: got %#v", source, err)
		}
	}
}

// fstab can mount a filesystem whose copy has failed, if the run went on.
func TestAMountedHalfCopyIsAnError(t *testing.T) {
	f := newFake(t)
	f.attach("vdb", mib)
	f.mount("vdb", "/var", "ext4")
	f.put("/var/"+copyMarker, "")
	wantError(t, f.Mount(t.Context(), Mount{Source: "/dev/vdb", Dir: "/var"}), "unfinished copy")
}

func TestAMountPointHandsOnWhatItHad(t *testing.T) {
	if !testenv.OwnMounts(t) {
		return
	}
	dir := t.TempDir()
	for _, point := range []string{"/run", dir} {
		if err := syscall.Mount("none", point, "tmpfs", 0, ""); err != nil {
			t.Fatal(err)
		}
		defer syscall.Unmount(point, syscall.MNT_DETACH) //nolint:errcheck // the namespace ends with the test
	}
	sh := func(script string) string {
		out, err := testenv.Command(t, "sh", "-ec", "cd "+dir+";"+script).CombinedOutput()
		if err != nil {
			t.Fatalf("%s: %v\n%s", script, err, out)
		}
		return strings.TrimSpace(string(out))
	}
	sh("mkdir a b empty busy; chown 7 empty; chmod 1770 empty; echo first | tee busy/log busy/quiet")
	var warnings []string
	m := &Machine{Timeout: time.Millisecond, Warn: func(format string, args ...any) { warnings = append(warnings, fmt.Sprintf(format, args...)) }}
	m.exec = func(ctx context.Context, c proc.Tool) error {
		if c.Args[0] == "umount" {
			sh("echo last >>busy/log") // a service writes between the copy and the mount
		}
		return proc.RunTool(ctx, c)
	}
	for source, point := range map[string]string{"a": "empty", "b": "busy"} {
		if err := m.Mount(t.Context(), Mount{Source: dir + "/" + source, Dir: dir + "/" + point, Type: "none", Options: "bind"}); err != nil {
			t.Fatal(err)
		}
	}
	if got := sh("stat -c '%u %a' empty"); got != "7 1770" {
		t.Errorf("the empty mount point has become %s", got)
	}
	if len(warnings) != 1 || !strings.Contains(warnings[0], `busy/log"], 1 in all`) {
		t.Errorf("got the warnings %q", warnings)
	}
}
