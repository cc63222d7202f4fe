package main

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"github.com/textaragent/textar-agent/internal/test/testenv"
)

func writeFiles(t *testing.T, files map[string]string) {
	t.Helper()
	t.Chdir(t.TempDir())
	for name, content := range files {
		if err := os.WriteFile(name, []byte(content), 0o644); err != nil {
			t.Fatal(err)
		}
	}
}

func mustRun(t *testing.T, line string) string {
	t.Helper()
	var out bytes.Buffer
	if code := run(&console{nil, &out, &out}, strings.Fields(line)); code != exitOK {
		t.Fatalf("%s: exit code %d\n%s", line, code, &out)
	}
	return out.String()
}

// This is the root command of macOS and Windows.
func TestDryRunWithNoRoot(t *testing.T) {
	writeFiles(t, map[string]string{
		"user-data.yaml": "## template: jinja\n#cloud-config\nwrite_files: [{path: /etc/motd, content: hi}]\nruncmd:\n- echo {{ v1.region }}\n",
		"network-config": "version: 2\nethernets: {eth0: {addresses: [192.0.2.7/24]}}\n",
		"nginx.service":  "",
	})
	mustRun(t, "keygen --no-passphrase -o ops")
	if err := os.WriteFile("policy.yaml", []byte(mustRun(t, "policy init ops.pub")), 0o644); err != nil {
		t.Fatal(err)
	}
	mustRun(t, "pack user-data.yaml network-config nginx.service -o unsigned")
	mustRun(t, "pack user-data.yaml network-config nginx.service --key ops.key -o signed")
	outline := func(line string) (string, int) {
		var out bytes.Buffer
		cmd := &cobra.Command{SilenceErrors: true, SilenceUsage: true}
		makeOutlineCommand(cmd, &console{nil, &out, &out})
		cmd.SetArgs(strings.Fields(line))
		err := cmd.Execute()
		return out.String(), exitCode(err)
	}

	out, code := outline("--dry-run --diff --fact region=north --policy policy.yaml signed")
	for _, want := range []string{"Signed by  ops", "none to compare with", "192.0.2.7/24", "write      0644", "etc/motd", "| echo north", "start nginx.service"} {
		if code != exitOK || !strings.Contains(out, want) {
			t.Errorf("exit code %d; want %q in\n%s", code, want, out)
		}
	}
	if out, code := outline("--dry-run --policy policy.yaml unsigned"); code != exitRefused || strings.Contains(out, "etc/motd") {
		t.Errorf("an unsigned bundle gives exit code %d and\n%s", code, out)
	}
	if _, code := outline("--policy policy.yaml signed"); code != exitUsage {
		t.Errorf("a real run gives exit code %d", code)
	}
}

// The limit is 50 ms, with the start of the process.
func BenchmarkCheck(b *testing.B) {
	file := filepath.Join("..", "..", "docs", "examples", "proxmox", "user-data.yaml")
	for b.Loop() {
		if out, err := testenv.Command(b, "textar-agent", "check", file).CombinedOutput(); err != nil {
			b.Fatalf("%v\n%s", err, out)
		}
	}
}
