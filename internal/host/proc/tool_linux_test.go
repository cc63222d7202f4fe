package proc

import (
	"errors"
	"strings"
	"testing"
)

func TestOutput(t *testing.T) {
	t.Setenv("PATH", t.TempDir())
	t.Setenv("SECRET", "inherited")
	out, err := Output(t.Context(), "sh", "-c", `echo "$PATH$SECRET"; printf 'no\nluck\n' >&2; exit 3`)
	if string(out) != SearchPath+"\n" || err == nil || err.Error() != "exit status 3: no luck" {
		t.Errorf("got %q, %v", out, err)
	}
	if _, err := Output(t.Context(), "no-such-tool"); !errors.Is(err, ErrNotInstalled) {
		t.Errorf("a missing tool: %v", err)
	}
}

func TestToolLogsEverythingAndQuotesTheEnd(t *testing.T) {
	var log strings.Builder
	text := strings.Repeat("x", maxQuoted)
	err := RunTool(t.Context(), Tool{Args: []string{"sh", "-c", "cat; exit 1"}, Stdin: "start" + text, Log: &log})
	if log.String() != "start"+text+"\n" || err == nil || err.Error() != "exit status 1: "+text {
		t.Errorf("logged %q, and got %v", log.String(), err)
	}
}

func TestLookPath(t *testing.T) {
	has := func(name string) bool { return name == "usr/bin/a" || name == "sbin/a" || name == "opt/b" }
	for program, want := range map[string]string{"a": "/usr/bin/a", "b": "", "/opt/b": "/opt/b", "bin/a": ""} {
		if got, found := LookPath(program, has); got != want || found != (want != "") {
			t.Errorf("%s: got %q, %v", program, got, found)
		}
	}
	if OnHost("usr") || OnHost("etc/passwd") || !OnHost("bin/sh") {
		t.Error("only an executable file is a program")
	}
}
