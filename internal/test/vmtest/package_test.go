//go:build vmtest && linux

package vmtest

import (
	"debug/elf"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/internal/test/testenv"
	"github.com/textaragent/textar-agent/systemd"
)

// TestPackages installs, upgrades and removes each package under chroot.
func TestPackages(t *testing.T) {
	Need(t)
	for _, format := range []string{"deb", "rpm"} {
		t.Run(format, func(t *testing.T) {
			tree, err := Unpack(Base, t.TempDir())
			if err != nil {
				t.Fatal(err)
			}
			must := func(out string, err error) string {
				t.Helper()
				if err != nil {
					t.Fatal(err)
				}
				return out
			}
			expect := func(command, want string) {
				t.Helper()
				if got := strings.Join(strings.Fields(must(tree.Run(command))), " "); got != want {
					t.Errorf("%s\n got: %s\nwant: %s", command, got, want)
				}
			}
			install := func(file string) { must("", tree.Install(file)) }
			remove := func() { must(tree.Run("dpkg -r textar-agent")) }
			if format == "rpm" {
				rpm := []string{testenv.NeedTool(t, "rpm"), "--root", tree.Dir, "--nodeps"}
				install = func(file string) { mustRun(t, append(rpm, "--force-debian", "-U", file)...) }
				remove = func() { mustRun(t, append(rpm, "--force-debian", "-e", "textar-agent")...) }
			}
			const enabled = "systemctl is-enabled textar-agent || true"
			const kept = "cat /etc/textar-agent/policy.yaml /var/lib/textar-agent/state.json"
			v1, v2, v3 := must(BuildPackage(format, "1.0.0", t.TempDir())), must(BuildPackage(format, "v1.1.0-rc1", t.TempDir())),
				must(BuildPackage(format, "v1.1.0", t.TempDir()))

			install(v1)
			expect(enabled, "enabled")
			expect("ls -A /etc/textar-agent; ls -d /var/lib/textar-agent 2>/dev/null || true", "")
			checkContents(t, tree)
			expect(`bash -ec '. /usr/share/bash-completion/completions/textar-agent; complete -p textar-agent' | grep -c __start_
				textar-agent __complete stat 2>/dev/null | cut -f1 | head -1`, "1 status")
			expect("zgrep -ci '^.TH TEXTAR.*AGENT 8' /usr/share/man/man8/textar-agent.8.gz", "1")

			must(tree.Run("mkdir /var/lib/textar-agent; echo state >/var/lib/textar-agent/state.json; echo policy >/etc/textar-agent/policy.yaml"))
			install(v2)
			expect("textar-agent --version", "textar-agent version 1.1.0~rc1")
			expect(enabled+"; "+kept, "enabled policy state")

			must(tree.Run("systemctl disable textar-agent"))
			install(v3)
			expect(enabled, "disabled")

			must(tree.Run("systemctl enable textar-agent"))
			remove()
			expect("find /usr /etc/systemd -name '*textar-agent*'; "+kept, "policy state")
			install(v3)
			expect(enabled, "enabled")

			if format == "deb" {
				must(tree.Run("dpkg -P textar-agent"))
				expect("find /etc /var/lib -path '*textar-agent*' -type f", "/etc/textar-agent/policy.yaml")
			}
		})
	}
}

func checkContents(t *testing.T, tree *Tree) {
	t.Helper()
	files, err := tree.Run("find /usr -path /usr/share/doc -prune -o -path '*textar-agent*' -type f -size +0 -user root -printf '%m %f\n' | LC_ALL=C sort")
	if want := `644 80-textar-agent.preset
644 90-textar-agent.cfg
644 _textar-agent
644 policy.example.yaml
644 textar-agent
644 textar-agent-network.service
644 textar-agent.8.gz
644 textar-agent.fish
644 textar-agent.service
755 textar-agent`; err != nil || files != want {
		t.Errorf("installed:\n%s\n%v\nwant:\n%s", files, err, want)
	}
	if mode, err := tree.Run("stat -c %a /usr/share/doc/textar-agent/docs/first-boot.md"); mode != "644" {
		t.Errorf("the guides are not installed: %s (%v)", mode, err)
	}
	if unit, err := os.ReadFile(filepath.Join(tree.Dir, "usr/lib/systemd/system", systemd.UnitName)); string(unit) != systemd.UnitFile() {
		t.Errorf("the installed unit is not the embedded one (%v)", err)
	}
	binary, err := elf.Open(filepath.Join(tree.Dir, "usr/bin/textar-agent"))
	if err != nil {
		t.Fatal(err)
	}
	defer binary.Close()
	if slices.ContainsFunc(binary.Progs, func(p *elf.Prog) bool { return p.Type == elf.PT_INTERP }) {
		t.Error("the binary is not static")
	}
}
