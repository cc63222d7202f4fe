//go:build linux

package dispatch_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/test/testenv"
)

func TestOrderAndFrequency(t *testing.T) {
	r := newRig(t, "")
	bundle := r.signed(
		script("instance", "cat a >>log"), typed("once", "text/x-shellscript-per-once", "echo once >>log\n"),
		typed("boot", "TEXT/X-Shellscript-Per-Boot; charset=utf-8", "echo boot >>log\n"), file("a", "instance\n"),
		typed("hook", "text/cloud-boothook", "#cloud-boothook\n#!/bin/sh\necho hook $(ls a 2>/dev/null) >log\n"),
	)
	r.apply(bundle)
	r.want("log", "hook\ninstance\nonce\nboot\n")
	r.wantNo("instance")
	if got := statuses(r.apply(bundle)); got != "done,already done,already done,done" {
		t.Errorf("got %s", got)
	}
	r.want("log", "hook a\nboot\n")
	r.Boot = &dispatch.Boot{InstanceID: "another"}
	r.apply(bundle)
	r.want("log", "hook a\ninstance\nboot\n")
	r.Force = true
	r.apply(bundle)
	r.want("log", "hook a\ninstance\nonce\nboot\n")
}

func TestInputDecidesRepeats(t *testing.T) {
	r := newRig(t, "")
	set := ""
	for _, value := range []string{"a", "a", "b", "a"} {
		r.apply(r.signed(script("s", "printf "+value+" >>log"), r.handle(dispatch.Effects{Actions: []dispatch.Action{{
			ID: "set", Input: []byte(value), Run: func(context.Context, *dispatch.Runner) error { set += value; return nil },
		}}})))
	}
	r.want("log", "ab")
	if set != "aba" {
		t.Errorf("the state was set to %q", set)
	}
}

func TestEnvironmentAndLog(t *testing.T) {
	t.Setenv("LEAK", "1")
	r := newRig(t, "")
	var out bytes.Buffer
	r.Output, r.Boot = &out, &dispatch.Boot{InstanceID: "i-1"}
	r.apply(r.sec.Sign(r.signed(typed("a b;$x", "text/x-shellscript; k=v", "#!/bin/sh -e\nenv; echo pwd=$(pwd -P) >&2; cat\n"))))
	root, _ := filepath.EvalSymlinks(r.Root)
	contains(t, out.String(), "INSTANCE_ID=i-1\n", "TEXTAR_FILENAME=a b;$x\n", "TEXTAR_TYPE=text/x-shellscript; k=v\n",
		"TEXTAR_SIGNERS=ops,sec\n", "TEXTAR_ROOT="+root+"\n", "pwd="+root+"\n", "HOME=", "USER=", "LOGNAME=", "LANG=C.UTF-8", "PATH=/usr/local/sbin:")
	if strings.Contains(out.String(), "LEAK") {
		t.Error("the agent's environment leaked")
	}
	path := filepath.Join(r.StateDir, "output.log")
	log, err := os.ReadFile(path)
	r.check(err)
	contains(t, string(log), out.String())
	if info, _ := os.Stat(path); info.Mode()&0o077 != 0 {
		t.Errorf("the log has mode %v", info.Mode())
	}
}

func TestOnError(t *testing.T) {
	for policy, want := range map[string]string{"": "failed,pending", "handlers: {on_error: continue}": "failed,done"} {
		r := newRig(t, policy)
		bundle := r.signed(script("bad", "test -e fixed || exit 7"), script("next", "echo x >>log"))
		if got := statuses(r.fails(bundle, "b:2: bad: run the script: exit status 7", "output.log")); got != want {
			t.Errorf("%q: got %s", policy, got)
		}
		r.put("fixed=")
		r.apply(bundle)
		r.want("log", "x\n")
	}
}

func TestTimeout(t *testing.T) {
	r := newRig(t, "handlers: {timeout: 100ms}")
	r.fails(r.signed(script("slow", "sleep 600")), "timed out after 100ms", "handlers.timeout")
}

func TestScriptsThatCannotStart(t *testing.T) {
	r := newRig(t, "")
	for text, says := range map[string]string{
		"#!/bin/sh\r\ntrue\r": "#! line ends in a carriage return", "\ufeff#!/bin/sh": "byte order mark", "#!": "no interpreter", "\x7fELF\x00": "binary",
	} {
		r.rejects(true, r.signed(script("s", text)), says)
	}
	r.refuses(r.signed(script("s", "#!/no/such")), "/no/such")

	r.Scripts = dispatch.ScriptsChroot
	bundle := r.signed(script("s", "echo x >>log"))
	r.refuses(bundle, "no /bin/sh", "--scripts host", "--scripts skip")
	r.Scripts = dispatch.ScriptsSkip
	if got := statuses(r.apply(bundle)); got != "skipped" {
		t.Errorf("got %s", got)
	}
	r.Scripts = dispatch.ScriptsHost
	r.apply(bundle)
	r.want("log", "x\n")
}

func TestChroot(t *testing.T) {
	testenv.NeedRoot(t)
	busybox, err := os.ReadFile(testenv.NeedTool(t, "busybox"))
	r := newRig(t, "")
	r.check(err)
	if bytes.Contains(busybox[:4096], []byte("/ld-")) {
		testenv.Missing(t, "this test needs a static busybox")
	}
	r.Scripts = dispatch.ScriptsChroot
	r.apply(r.signed(script("s", "echo $TEXTAR_ROOT $PWD >/seen"), link("bin/sh", "busybox"), mode(file("bin/busybox", string(busybox)), 0o755)))
	r.want("seen", "/ /\n")
	if left, _ := filepath.Glob(r.path(".textar-*")); left != nil {
		t.Errorf("left behind: %v", left)
	}
}

func TestPlugins(t *testing.T) {
	checks := filepath.Join(t.TempDir(), "checks")
	r := newRig(t, fmt.Sprintf(`handlers:
  plugins:
    - {types: [text/*], exec: [/bin/sh, -c, 'echo family >>log']}
    - types: [text/cloud-config, a/b]
      exec: [/bin/sh, -c, 'cat >>log; echo "$0" >>log', '$(not run)']
      check: [/bin/sh, -c, 'echo x >>%s; grep -q good']
    - {types: [a/missing], exec: [/no/such/plugin]}`, checks))
	r.Scripts = dispatch.ScriptsChroot
	good := typed("p", "text/cloud-config", "good\n")
	r.refuses(r.signed(good, file("etc/textar-agent/x", "")), "protect_agent")
	r.refuses(r.unsigned(good), "not signed")
	r.refuses(r.signed(good, typed("m", "a/missing", "")), "/no/such/plugin")
	if _, err := os.Stat(checks); err == nil {
		t.Error("a check ran for a refused bundle")
	}
	r.rejects(true, r.signed(typed("p", "a/b", "bad\n")), "b:2: p: its plugin's check rejects it")
	for range 2 {
		r.apply(r.signed(good, typed("t", "text/plain", "")))
		r.want("log", "good\n$(not run)\nfamily\n")
	}
	r.refuses(r.signed(script("exact", "true")), "no /bin/sh") // the built-in beats text/*
}

func TestBootGivesUpAfterThreeTries(t *testing.T) {
	r := newRig(t, "")
	r.Boot = &dispatch.Boot{}
	bundle := r.signed(script("first", "echo 1 >>log"), script("bad", "echo 2 >>log; false"))
	for range 3 {
		r.fails(bundle, "exit status 1")
	}
	r.fails(bundle, "given up after 3 tries")
	r.want("log", "1\n2\n2\n2\n")
}

func TestAStepThatNeverBeganIsNoTry(t *testing.T) {
	r := newRig(t, "")
	r.Boot = &dispatch.Boot{}
	bundle := r.signed(script("s", "echo ran >>log"))
	for range 3 {
		ctx, cancel := context.WithCancel(t.Context())
		r.Notify = func(s dispatch.Step) {
			if s.Entry == "s" {
				cancel()
			}
		}
		_, err := r.Apply(ctx, "b", bundle)
		cancel()
		contains(t, fmt.Sprint(err), "not started")
	}
	r.Notify = nil
	r.apply(bundle)
	r.want("log", "ran\n")
}

func TestBootGoesOnAfterAShutdown(t *testing.T) {
	r := newRig(t, "")
	var events []string
	r.Boot = &dispatch.Boot{
		Ready:        func() { _, err := os.Stat(r.path("a")); events = append(events, fmt.Sprint("ready ", err)) },
		Online:       func(context.Context) { events = append(events, "online") },
		ShuttingDown: func(context.Context) bool { return os.Remove(r.path("down")) == nil },
	}
	bundle := r.signed(file("a", "a\n"), script("asks", "echo 1 >>log; touch down"), script("killed", "echo 2 >>log; touch down; false"), script("last", "echo 3 >>log"))
	for _, want := range []string{"done,pending,pending", "already done,interrupted,pending"} {
		if plan, err := r.try(bundle); !errors.Is(err, dispatch.ErrRebooting) || statuses(plan) != want {
			t.Fatalf("got %s, %v; want %s", statuses(plan), err, want)
		}
		r.put("a=edited")
	}
	r.apply(bundle)
	events = nil
	r.apply(bundle)
	r.want("log", "1\n2\n3\n")
	r.want("a", "edited")
	if fmt.Sprint(events) != "[ready <nil>]" {
		t.Errorf("a boot with nothing left to do: %v", events)
	}
}

func TestBootRepeatsAScriptThatWasOnlyStopped(t *testing.T) {
	r := newRig(t, "")
	r.Boot = &dispatch.Boot{}
	bundle := r.signed(script("s", "test -e log || { echo 1 >log; echo stop; sleep 600; }; echo 2 >>log"))
	ctx, cancel := context.WithCancel(t.Context())
	r.Output = writerFunc(cancel)
	if _, err := r.Apply(ctx, "b", bundle); !errors.Is(err, context.Canceled) {
		t.Fatalf("got %v", err)
	}
	r.apply(bundle)
	r.want("log", "1\n2\n")
}

type writerFunc func()

func (f writerFunc) Write(p []byte) (int, error) {
	f()
	return len(p), nil
}

func TestInterpreterThatAnEarlierStepInstalls(t *testing.T) {
	r := newRig(t, "")
	r.Scripts = dispatch.ScriptsChroot
	for _, installs := range []bool{false, true} {
		first := r.handle(dispatch.Effects{Actions: []dispatch.Action{{Installs: installs, Run: func(context.Context, *dispatch.Runner) error { return nil }}}})
		if _, err := r.Plan(t.Context(), "b", r.signed(first, script("s", "#!/usr/bin/python3"))); (err == nil) != installs {
			t.Errorf("Installs %v: got %v", installs, err)
		}
	}
}

func TestDamagedState(t *testing.T) {
	r := newRig(t, "")
	r.apply(r.signed())
	r.check(os.WriteFile(filepath.Join(r.StateDir, "state.json"), []byte("{"), 0o600))
	r.fails(r.signed(file("a", "")), "damaged", "textar-agent clean")
	r.wantNo("a")
}
