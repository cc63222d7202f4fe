package main

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/textaragent/textar-agent/internal/test/testenv"
)

func TestMain(m *testing.M) {
	testscript.Main(m, map[string]func(){"textar-agent": main})
}

// TestScripts runs testdata/*.txtar. Beside testscript's own, a script has the commands
//
//	exits CODE PROGRAM ARG...    exec, expecting that exit code
//	finally PROGRAM ARG...       run it when the script ends, even in failure
//	need root|PROGRAM...         skip the script without them, or fail under CI
//	need long                    skip the script unless the long tests are asked for
//	need no-default-policy       skip the script where the agent is in use
func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir:                 "testdata",
		RequireExplicitExec: true,
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"exits": cmdExits,
			"need":  cmdNeed,
			"finally": func(ts *testscript.TestScript, _ bool, args []string) {
				ts.Defer(func() { _ = testenv.Command(t, args[0], args[1:]...).Run() })
			},
		},
		Setup: func(env *testscript.Env) error {
			env.Values[testKey{}] = env.T()
			env.Setenv("XDG_CACHE_HOME", filepath.Join(env.Getenv("TMPDIR"), "cache"))
			return nil
		},
	})
}

type testKey struct{}

func cmdExits(ts *testscript.TestScript, _ bool, args []string) {
	want, err := strconv.Atoi(args[0])
	ts.Check(err)
	got := 0
	err = ts.Exec(args[1], args[2:]...)
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		got = exit.ExitCode()
	} else {
		ts.Check(err)
	}
	if got != want {
		ts.Fatalf("exit code %d, want %d", got, want)
	}
}

func cmdNeed(ts *testscript.TestScript, _ bool, args []string) {
	for _, need := range args {
		if need == "long" {
			if !testenv.Long() {
				ts.Value(testKey{}).(testscript.T).Skip("this test is long: set " + testenv.LongVariable + "=1")
			}
			continue
		}
		if need == "no-default-policy" {
			if _, err := os.Lstat(defaultPolicyPath); err == nil {
				ts.Value(testKey{}).(testscript.T).Skip("this machine has a policy")
			}
			continue
		}
		_, err := exec.LookPath(need)
		if need == "root" && os.Geteuid() == 0 || need != "root" && err == nil {
			continue
		}
		if os.Getenv("CI") != "" {
			ts.Fatalf("this test needs %s, and CI is set", need)
		}
		ts.Value(testKey{}).(testscript.T).Skip("this test needs " + need)
	}
}
