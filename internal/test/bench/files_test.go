//go:build bench && linux

package bench

import (
	"archive/tar"
	"bytes"
	"encoding/base64"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/textaragent/textar-agent/internal/test/agenttest"
	"github.com/textaragent/textar-agent/internal/test/vmtest"
)

// A contender writes the files into a directory, given relative to the workshop.
type contender struct {
	name string
	// every says in which rounds it runs: the slow ones, not in all.
	every int
	// again is set if it starts from what the contender before it left.
	again    bool
	commands func(dir string) []*exec.Cmd
}

func ourContenders(w workshop) []contender {
	apply := func(args ...string) func(string) []*exec.Cmd {
		return func(dir string) []*exec.Cmd { return []*exec.Cmd{w.agent(dir, args...)} }
	}
	return []contender{
		{"tar -x, sync -f", 1, false, func(dir string) []*exec.Cmd {
			return []*exec.Cmd{w.command("tar", "-xf", "files.tar", "-C", dir), w.command("sync", "-f", dir)}
		}},
		{"dry run", 1, false, apply("--dry-run", "files.textar")},
		{"apply", 1, false, apply("files.textar")},
		{"apply, no change", 1, true, apply("files.textar")},
	}
}

// TestTar is the quick part of TestPeers, for tuning.
func TestTar(t *testing.T) {
	w := newWorkshop(t)
	race(w, ourContenders(w))
}

func TestPeers(t *testing.T) {
	vmtest.Need(t)
	w := newWorkshop(t)
	tree, err := vmtest.Unpack(vmtest.CloudInit, w.path("guest"), "ignition")
	check(t, err)
	check(t, tree.Write("etc/cloud/cloud.cfg.d/99-zz.cfg", "datasource_list: [None]\n"))
	check(t, tree.Write("proc/cmdline", "\n"))
	check(t, tree.Write("proc/sys/kernel/random/boot_id", "0a1b2c3d-2222-4333-8444-555555555555\n"))
	// Ignition insists on labelling for SELinux, which the others are spared.
	_, err = tree.Run("ln -sf /usr/bin/true /usr/sbin/setfiles")
	check(t, err)

	// The peers run under chroot, and everything with no network. The thread is
	// never unlocked, so its namespaces end with the test.
	runtime.LockOSThread()
	check(t, syscall.Unshare(syscall.CLONE_NEWNET|syscall.CLONE_NEWUTS))
	confined := func(args ...string) []*exec.Cmd {
		return []*exec.Cmd{{
			Path: args[0], Args: args, Dir: "/", SysProcAttr: &syscall.SysProcAttr{Chroot: tree.Dir},
			Env: []string{"PATH=/usr/sbin:/usr/bin"},
		}}
	}
	race(w, append(ourContenders(w),
		contender{"Ignition", 5, false, func(dir string) []*exec.Cmd {
			check(t, tree.Write(strings.TrimPrefix(dir, "guest/")+"/etc/selinux/config", "SELINUXTYPE=none\n"))
			return confined("/usr/lib/dracut/modules.d/30ignition/ignition", "-platform", "file", "-stage", "files", "-log-to-stdout", "-root", strings.TrimPrefix(dir, "guest"))
		}},
		contender{"cloud-init", 5, false, func(dir string) []*exec.Cmd {
			os.Remove(w.path("guest/target"))
			check(t, os.Symlink(strings.TrimPrefix(dir, "guest"), w.path("guest/target")))
			return confined("/usr/bin/cloud-init", "single", "--file", "/files.yaml", "--name", "write_files", "--frequency", "always")
		}},
	))
}

// race has the contenders take turns, each on a fresh directory and a flushed disk.
func race(w workshop, contenders []contender) {
	const rounds = 21
	for _, n := range []int{20, 1000, 10000} {
		entries := textFiles(n, 1000)
		writeInputs(w, entries)
		samples := make([][]time.Duration, len(contenders))
		for round := range rounds {
			dir := ""
			for i, c := range contenders {
				if round%c.every != 0 {
					continue
				}
				// Nothing is removed on the way, as that would slow whoever came next.
				if !c.again {
					dir = fmt.Sprintf("guest/out/%d-%d-%d", n, round, i)
					check(w.t, os.MkdirAll(w.path(dir), 0o755))
				}
				commands := c.commands(dir)
				syscall.Sync()
				samples[i] = append(samples[i], w.time(commands...))
				last := entries[n-1]
				if got, _ := os.ReadFile(w.path(dir + "/" + last.Name)); (string(got) == last.Content) == (c.name == "dry run") {
					w.t.Fatalf("%s: %s is wrong afterwards", c.name, last.Name)
				}
			}
		}
		fmt.Printf("\n%d files\n", n)
		for i, c := range contenders {
			fmt.Printf("  %-18s %9.1f ms %7.2f x tar   (%d runs, %.1f to %.1f ms)\n", c.name, milliseconds(median(samples[i])),
				float64(median(samples[i]))/float64(median(samples[0])), len(samples[i]), milliseconds(slices.Min(samples[i])), milliseconds(slices.Max(samples[i])))
		}
	}
}

// writeInputs describes the same files in each contender's format.
func writeInputs(w workshop, entries []agenttest.Entry) {
	w.sign("files.textar", entries)
	var archive bytes.Buffer
	tw := tar.NewWriter(&archive)
	var ignition []string
	cloudConfig := []byte("#cloud-config\nwrite_files:\n")
	for _, e := range entries {
		check(w.t, tw.WriteHeader(&tar.Header{Name: e.Name, Mode: 0o644, Size: int64(len(e.Content)), ModTime: time.Unix(1e9, 0)}))
		_, err := tw.Write([]byte(e.Content))
		check(w.t, err)
		ignition = append(ignition, fmt.Sprintf(`{"path":"/%s","mode":420,"contents":{"source":"data:;base64,%s"}}`, e.Name, base64.StdEncoding.EncodeToString([]byte(e.Content))))
		cloudConfig = fmt.Appendf(cloudConfig, "- {path: /target/%s, permissions: '0644', content: %q}\n", e.Name, e.Content)
	}
	check(w.t, tw.Close())
	check(w.t, os.MkdirAll(w.path("guest/run"), 0o755))
	w.write("files.tar", archive.Bytes())
	// Where its fetch stage would leave it.
	w.write("guest/run/ignition.json", []byte(`{"ignition":{"version":"3.0.0"},"storage":{"files":[`+strings.Join(ignition, ",")+`]}}`))
	w.write("guest/files.yaml", cloudConfig)
}
