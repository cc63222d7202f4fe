package main

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/textaragent/textar-agent/internal/test/testenv"
)

// terminalSession is the command running on a pseudo-terminal of its own.
type terminalSession struct {
	t             *testing.T
	cmd           *exec.Cmd
	keyboard, tty *os.File
	screen        []byte
}

func commandInOwnSession(t *testing.T, dir string, args ...string) *exec.Cmd {
	cmd := testenv.Command(t, "textar-agent", args...)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), passphraseVariable+"=")
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	return cmd
}

func startOnTerminal(t *testing.T, dir string, args ...string) *terminalSession {
	t.Helper()
	s := &terminalSession{t: t, cmd: commandInOwnSession(t, dir, args...)}
	fd, err := unix.Open("/dev/ptmx", unix.O_RDWR|unix.O_NOCTTY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		testenv.Missing(t, "this test needs pseudo-terminals")
	}
	s.keyboard = os.NewFile(uintptr(fd), "ptmx")
	t.Cleanup(func() { s.keyboard.Close() })
	s.check(s.keyboard.SetDeadline(time.Now().Add(3 * time.Minute)))
	s.check(unix.IoctlSetPointerInt(fd, unix.TIOCSPTLCK, 0))
	n, err := unix.IoctlGetUint32(fd, unix.TIOCGPTN)
	s.check(err)
	s.tty, err = os.OpenFile(fmt.Sprintf("/dev/pts/%d", n), os.O_RDWR|unix.O_NOCTTY, 0)
	s.check(err)
	t.Cleanup(func() { s.tty.Close() })
	s.cmd.Stdin, s.cmd.Stdout, s.cmd.Stderr = s.tty, s.tty, s.tty
	s.cmd.SysProcAttr.Setctty = true
	s.check(s.cmd.Start())
	return s
}

func (s *terminalSession) check(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatalf("%v; the screen shows %q", err, s.screen)
	}
}

func (s *terminalSession) echoes() bool {
	state, err := unix.IoctlGetTermios(int(s.tty.Fd()), unix.TCGETS)
	s.check(err)
	return state.Lflag&unix.ECHO != 0
}

func (s *terminalSession) waitFor(text string) {
	s.t.Helper()
	buf := make([]byte, 1024)
	for !bytes.Contains(s.screen, []byte(text)) {
		n, err := s.keyboard.Read(buf)
		s.check(err)
		s.screen = append(s.screen, buf[:n]...)
	}
}

// answer types keys once the prompt is up and the echo is off.
func (s *terminalSession) answer(prompt, keys string) {
	s.t.Helper()
	s.waitFor(prompt)
	for start := time.Now(); s.echoes(); time.Sleep(time.Millisecond) {
		if time.Since(start) > time.Minute {
			s.t.Fatal("the echo stays on at the prompt")
		}
	}
	_, err := s.keyboard.WriteString(keys)
	s.check(err)
}

func (s *terminalSession) ends(code int, lastWords string) {
	s.t.Helper()
	if err := s.cmd.Wait(); s.cmd.ProcessState.ExitCode() != code {
		s.t.Fatalf("ended with %v, want exit code %d", err, code)
	}
	s.waitFor(lastWords)
	if !s.echoes() {
		s.t.Error("the echo was left off")
	}
	if bytes.Contains(s.screen, []byte("horse")) {
		s.t.Errorf("the passphrase is on the screen: %q", s.screen)
	}
}

func TestPassphraseOnTerminal(t *testing.T) {
	testenv.NeedLong(t)
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		t.Skip("scrypt takes 1 GiB and some seconds, and the race detector multiplies both")
	}
	t.Parallel()
	dir := t.TempDir()
	s := startOnTerminal(t, dir, "keygen", "-o", "ops")
	s.answer("Choose a passphrase for ops.key: ", "correct horse\r")
	s.answer("again: ", "correct horse\r")
	s.ends(exitOK, "wrote ops.key")

	s.check(os.WriteFile(filepath.Join(dir, "b.textar"), []byte(`{"format":"textar/1"}`+"\n"), 0o600))
	s = startOnTerminal(t, dir, "sign", "--key", "ops.key", "b.textar")
	s.answer("Passphrase for ops.key: ", "correct horse\r")
	s.ends(exitOK, "it has 1 signature")

	t.Run("stock minisign unlocks the key", func(t *testing.T) {
		cmd := testenv.Command(t, testenv.NeedTool(t, "minisign"), "-S", "-s", "ops.key", "-m", "b.textar")
		cmd.Dir, cmd.Stdin = dir, strings.NewReader("correct horse\n")
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Errorf("%v: %s", err, out)
		}
	})
}

func TestKeygenWithoutAPassphraseWritesNothing(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	s := startOnTerminal(t, dir, "keygen", "-o", "ops")
	s.answer("Choose", "correct horse\r")
	s.answer("again", "correct horses\r")
	s.ends(exitUsage, "passphrases differ")

	s = startOnTerminal(t, dir, "keygen", "-o", "ops")
	s.answer("Choose", "\r")
	s.ends(exitUsage, "--no-passphrase")

	s = startOnTerminal(t, dir, "keygen", "-o", "ops")
	s.answer("Choose", "correct horse\x03")
	s.ends(128+int(syscall.SIGINT), "\n")

	cmd := commandInOwnSession(t, dir, "keygen", "-o", "ops")
	if out, _ := cmd.CombinedOutput(); cmd.ProcessState.ExitCode() != exitUsage || !strings.Contains(string(out), "no terminal") {
		t.Errorf("with no terminal: %v, %s", cmd.ProcessState, out)
	}
	if left, err := os.ReadDir(dir); err != nil || len(left) > 0 {
		t.Errorf("left behind: %v, %v", left, err)
	}
}

func TestContentIsNotRawOnTerminal(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	bundle := `{"format":"textar/1"}` + "\n" + `{"filename":"a"}` + "\nXone\x1b[2Ktwo\n"
	if err := os.WriteFile(filepath.Join(dir, "b.textar"), []byte(bundle), 0o600); err != nil {
		t.Fatal(err)
	}
	startOnTerminal(t, dir, "cat", "b.textar", "a").ends(exitOK, `one\x1b[2Ktwo`)
	startOnTerminal(t, dir, "seal", "--gzip", "b.textar", "-o", "-").ends(exitUsage, "add --armor")
}
