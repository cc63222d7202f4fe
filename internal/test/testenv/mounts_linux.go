package testenv

import (
	"os"
	"strings"
	"syscall"
	"testing"
)

// OwnMounts gives a top-level test a mount namespace of its own, so that what it
// mounts is gone when it ends. It runs the test again in a new process, and
// reports true only there. Otherwise the test has nothing left to do.
func OwnMounts(t *testing.T) bool {
	t.Helper()
	const inside = "TEXTAR_TEST_OWN_MOUNTS"
	if os.Getenv(inside) == t.Name() {
		return true
	}
	NeedRoot(t)
	NeedTool(t, "mount")
	cmd := Command(t, os.Args[0], "-test.run=^"+t.Name()+"$", "-test.v")
	cmd.Env = append(os.Environ(), inside+"="+t.Name())
	cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
	out, err := cmd.CombinedOutput()
	if cmd.ProcessState == nil {
		Missing(t, "this test needs a mount namespace: "+err.Error())
	} else if err != nil || !strings.Contains(string(out), "--- PASS: "+t.Name()) {
		t.Errorf("%v\n%s", err, out)
	}
	return false
}

// Unmount takes away whatever is mounted at some directories.
func Unmount(dirs ...string) {
	for _, dir := range dirs {
		for syscall.Unmount(dir, syscall.MNT_DETACH) == nil {
			continue
		}
	}
}
