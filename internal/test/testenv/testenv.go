// Package testenv lets a test say what it needs from the machine. A test whose
// need is not met is skipped, except under CI, where it fails.
package testenv

import (
	"fmt"
	"os"
	"os/exec"
	"testing"
)

// Missing skips the test for the given reason, or fails it when CI is set.
func Missing(t testing.TB, reason string) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatalf("%s, and CI is set", reason)
	}
	t.Skip(reason)
}

// LongVariable names the environment variable that asks for the long tests.
const LongVariable = "TEXTAR_TEST_LONG"

// Long reports whether the long tests are asked for.
func Long() bool { return os.Getenv(LongVariable) != "" }

// NeedLong marks a test that takes seconds or more. It is skipped unless the
// long tests are asked for, even when CI is set.
func NeedLong(t testing.TB) {
	t.Helper()
	if !Long() {
		t.Skip("this test is long: set " + LongVariable + "=1, or run `make test-long`")
	}
}

// NeedRoot requires that the test runs as root.
func NeedRoot(t testing.TB) {
	t.Helper()
	if os.Geteuid() != 0 {
		Missing(t, "this test needs root")
	}
}

// NeedTool returns the path of the first of the named programs that is installed.
func NeedTool(t testing.TB, names ...string) string {
	t.Helper()
	for _, name := range names {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	Missing(t, fmt.Sprintf("this test needs %s", names[0]))
	return ""
}
