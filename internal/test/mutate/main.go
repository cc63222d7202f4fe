//go:build linux

// Mutate switches off each refusal and each flush, one at a time, and checks
// that a test then fails. Run it as root, at the top of the module:
//
//	go run ./internal/test/mutate [-tests SUITES] [PATTERN]
//
// PATTERN is a regular expression that picks guards by their file and code.
// SUITES picks the tests, as in "policy dispatch:HardLink", which saves most of the time.
//
// General mutation tools change operators, and build and test everything again
// for each. This one builds the tests once, with every guard behind a switch. It
// notes which tests reach which guard, and tries only those against it.
package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"log"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/textaragent/textar-agent/internal/test/testenv"
)

// guarded lists the packages whose guards are switched off.
const guarded = `policy verify dispatch internal/files/layout internal/files/rootfs internal/state
	internal/text/vars internal/host/keysource
	cmd/textar-agent/internal/boot cmd/textar-agent/internal/boot/instance cmd/textar-agent/internal/boot/setup`

// suites lists the packages whose tests get to notice, the cheapest first. Of a
// slow one, only the tests whose names hold what follows the colon are tried.
const suites = `policy verify internal/text/vars internal/host/keysource internal/state dispatch internal/files/rootfs
	cmd/textar-agent/internal/boot/instance cmd/textar-agent/internal/boot handlers/metastore internal/test/torture:Flush`

// tooSlow takes minutes for each guard. TestRandomHistories is the same test with fewer seeds.
const tooSlow = "TestManyRandomHistories"

func main() {
	log.SetFlags(0)
	if err := run(); err != nil {
		log.Fatal(err)
	}
}

func run() error {
	chosen := flag.String("tests", "", "the packages to test, each with an optional :PATTERN for its tests")
	flag.Parse()
	pattern, err := regexp.Compile(strings.Join(flag.Args(), "|"))
	if err != nil {
		return err
	}
	dir, err := os.MkdirTemp("", "mutate")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	lab := &lab{dir: dir, alive: map[int]guard{}, reached: map[int]bool{}}
	guards, overlay, err := instrument(strings.Fields(guarded), dir)
	if err != nil {
		return err
	}
	for n, g := range guards {
		if pattern.MatchString(g.String()) {
			lab.alive[n] = g
		}
	}
	total := len(lab.alive)
	if total == 0 {
		return fmt.Errorf("no guard matches %q", pattern)
	}
	if err := lab.prepare(overlay); err != nil {
		return err
	}
	for suite := range strings.FieldsSeq(cmp.Or(*chosen, suites)) {
		if len(lab.alive) == 0 {
			break
		}
		if err := lab.trySuite(suite); err != nil {
			return err
		}
		log.Printf("after %s, %d of %d guards are left", strings.Split(suite, ":")[0], len(lab.alive), total)
	}
	return lab.report(total)
}

// A lab is a directory with the rewritten source, and the files through which
// a test is told which guard is off and tells which it has reached.
type lab struct {
	dir     string
	env     []string
	alive   map[int]guard
	reached map[int]bool
}

func (l *lab) prepare(overlay map[string]string) error {
	flags, err := exec.Command("go", "env", "GOFLAGS").Output()
	if err != nil {
		return err
	}
	data, err := json.Marshal(struct{ Replace map[string]string }{overlay})
	if err != nil {
		return err
	}
	// Some tests run the command as another user.
	path := filepath.Join(l.dir, "overlay.json")
	l.env = append(os.Environ(), "CI=true", testenv.LongVariable+"=1", "GOFLAGS="+strings.TrimSpace(string(flags))+" -overlay="+path)
	return errors.Join(os.WriteFile(path, data, 0o644), os.Chmod(l.dir, 0o755))
}

// buildAgent builds the command for the tests that run it.
func (l *lab) buildAgent() error {
	agent := filepath.Join(l.dir, "textar-agent")
	l.env = append(l.env, "TORTURE_BINARY="+agent)
	build := exec.Command("go", "build", "-o", agent, "./cmd/textar-agent")
	build.Env, build.Stderr = l.env, os.Stderr
	return build.Run()
}

// A test is one top-level test, and what it did with every guard on.
type test struct {
	name    string
	took    time.Duration
	reaches map[int]bool
}

func (l *lab) trySuite(suite string) error {
	suite, only, _ := strings.Cut(suite, ":")
	if suite == "internal/test/torture" {
		if err := l.buildAgent(); err != nil {
			return fmt.Errorf("build the agent: %w", err)
		}
	}
	binary := filepath.Join(l.dir, "suite.test")
	build := exec.Command("go", "test", "-c", "-vet=off", "-o", binary, "./"+suite)
	build.Env, build.Stderr = l.env, os.Stderr
	if err := build.Run(); err != nil {
		return fmt.Errorf("build the tests of %s: %w", suite, err)
	}
	list, _, err := l.runTests(binary, suite, -1, time.Minute, "-test.list=^(Test|Fuzz|Example).*("+only+")")
	if err != nil {
		return fmt.Errorf("list the tests of %s: %w\n%s", suite, err, list)
	}
	var tests []test
	for name := range strings.FieldsSeq(list) {
		if name == tooSlow {
			continue
		}
		start := time.Now()
		out, reaches, err := l.runTests(binary, suite, -1, 20*time.Minute, "-test.run=^"+name+"$")
		if err != nil {
			return fmt.Errorf("%s in %s fails with every guard on: %w\n%s", name, suite, err, out)
		}
		tests = append(tests, test{name, time.Since(start), reaches})
		maps.Copy(l.reached, reaches)
	}
	slices.SortFunc(tests, func(a, b test) int { return cmp.Compare(a.took, b.took) })
	for _, n := range slices.Sorted(maps.Keys(l.alive)) {
		if slices.ContainsFunc(tests, func(t test) bool {
			if !t.reaches[n] {
				return false
			}
			_, _, err := l.runTests(binary, suite, n, 10*t.took+30*time.Second, "-test.failfast", "-test.run=^"+t.name+"$")
			return err != nil
		}) {
			delete(l.alive, n)
		}
	}
	return nil
}

// runTests runs a suite with the guard off switched off, or none if that is -1.
func (l *lab) runTests(binary, suite string, off int, limit time.Duration, args ...string) (out string, reaches map[int]bool, err error) {
	trail := filepath.Join(l.dir, reachedName)
	err = errors.Join(os.WriteFile(filepath.Join(l.dir, offName), []byte(strconv.Itoa(off)), 0o644), os.WriteFile(trail, nil, 0o666), os.Chmod(trail, 0o666))
	if err != nil {
		log.Fatal(err) // returning it would pass for a test that failed
	}
	ctx, cancel := context.WithTimeout(context.Background(), limit)
	defer cancel()
	// Without a limit on sizes, a test may ask for any amount of memory.
	cmd := exec.CommandContext(ctx, "sh", append([]string{"-c", `ulimit -d 8000000 && exec "$@"`, "sh", binary}, args...)...)
	cmd.Dir, cmd.Env, cmd.WaitDelay = suite, l.env, time.Second
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	output, err := cmd.CombinedOutput()
	numbers, _ := os.ReadFile(trail)
	reaches = map[int]bool{}
	for word := range strings.FieldsSeq(string(numbers)) {
		n, _ := strconv.Atoi(word)
		reaches[n] = true
	}
	return string(output), reaches, err
}

// report lists the guards that no test missed, and fails unless each has a reason.
func (l *lab) report(total int) error {
	unexplained := 0
	for _, n := range slices.Sorted(maps.Keys(l.alive)) {
		g := l.alive[n]
		switch reason := takeExcuse(g); {
		case reason != "":
			fmt.Printf("%s\n\texcused: %s\n", g, reason)
			continue
		case l.reached[n]:
			fmt.Printf("%s\n\tNO TEST FAILS without it\n", g)
		default:
			fmt.Printf("%s\n\tNO TEST REACHES it\n", g)
		}
		unexplained++
	}
	fmt.Printf("%d guards: %d make a test fail, %d are excused, %d go unnoticed\n", total, total-len(l.alive), len(l.alive)-unexplained, unexplained)
	if unexplained > 0 {
		return errors.New("each guard needs a test that fails without it")
	}
	return nil
}
