//go:build linux

package vmtest

import (
	"os"
	"os/exec"
	"syscall"
	"testing"

	"github.com/textaragent/textar-agent/internal/test/testenv"
)

// A TPM is an emulated TPM 2.0, for [Boot.TPM]. Its secrets last from boot to boot.
type TPM struct{ dir string }

// NewTPM returns a TPM that has never been used.
func NewTPM(t testing.TB) *TPM {
	t.Helper()
	testenv.NeedTool(t, "swtpm")
	return &TPM{t.TempDir()}
}

// start runs the emulator for one boot, and returns the socket that QEMU controls it by.
func (tpm *TPM) start(t testing.TB) *os.File {
	t.Helper()
	fds, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0)
	if err != nil {
		t.Fatal(err)
	}
	emulator, qemu := os.NewFile(uintptr(fds[0]), "TPM"), os.NewFile(uintptr(fds[1]), "TPM")
	defer emulator.Close()
	cmd := exec.Command("swtpm", "socket", "--tpm2", "--tpmstate", "dir="+tpm.dir, "--ctrl", "type=unixio,clientfd=3", "--terminate")
	cmd.ExtraFiles, cmd.SysProcAttr = []*os.File{emulator}, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		_ = cmd.Process.Kill() // it ends by itself with the guest
		_ = cmd.Wait()
	})
	return qemu
}
