package main

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/internal/test/testenv"
)

// codeBlocks returns the fenced blocks of a page that are in a language.
func codeBlocks(t *testing.T, page, language string) []string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join("../..", page))
	if err != nil {
		t.Fatal(err)
	}
	var blocks []string
	for _, match := range regexp.MustCompile("(?s)```"+language+"\n(.*?)```").FindAllStringSubmatch(string(text), -1) {
		blocks = append(blocks, match[1])
	}
	return blocks
}

// inShell runs commands, with this test's textar-agent on the PATH.
func inShell(t *testing.T, dir, commands string) string {
	t.Helper()
	cmd := testenv.Command(t, "sh", "-ec", "umask 022\n"+commands)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), "TMPDIR="+t.TempDir(), "XDG_CACHE_HOME="+t.TempDir())
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	return string(out)
}

func TestReadmeExample(t *testing.T) {
	command := strings.Replace(codeBlocks(t, "README.md", "sh")[0], "go run ./cmd/", "", 1)
	if out := inShell(t, "../..", command); !strings.Contains(out, "Hello from finish.sh") {
		t.Errorf("got\n%s", out)
	}
}

func TestReadmeQuickStart(t *testing.T) {
	blocks := codeBlocks(t, "README.md", "sh")
	out := inShell(t, t.TempDir(), blocks[3]+blocks[4]+strings.Replace(blocks[4], "--dry-run", "", 1)+"cat scratch/etc/motd")
	varying := regexp.MustCompile(`(?m)^Root .*|\w+:\w+`)
	for _, want := range []string{codeBlocks(t, "README.md", "text")[0], "set up by ops\n", "Welcome\n"} {
		if !strings.Contains(varying.ReplaceAllString(out, ""), varying.ReplaceAllString(want, "")) {
			t.Errorf("no\n%s\nin\n%s", want, out)
		}
	}
}

func TestPluginGuide(t *testing.T) {
	dir := t.TempDir()
	out := inShell(t, dir, `mkdir policy.d
cat >sysctl-plugin <<'END'
`+codeBlocks(t, "docs/handlers.md", "sh")[0]+`END
chmod +x sysctl-plugin
cat >policy.d/sysctl.yaml <<'END'
`+strings.ReplaceAll(codeBlocks(t, "docs/handlers.md", "yaml")[0], "/usr/local/bin", dir)+`END
printf 'version: 1\nsignatures: {require: none}\n' >policy.yaml
try() { printf '{"format":"textar/1"}\n{"filename":"vm","type":"text/x-sysctl"}\nX%s\n' "$1" | textar-agent --policy policy.yaml --root root - >/dev/null 2>&1; }
try nonsense || echo $?
try 'vm.swappiness = 10'
cat root/etc/sysctl.d/90-vm.conf`)
	if out != "3\nvm.swappiness = 10\n" {
		t.Errorf("got %q", out)
	}
}

func TestLinksInDocs(t *testing.T) {
	pages, _ := filepath.Glob("../../docs/*.md")
	for _, page := range append(pages, "../../README.md", "../../docs/examples/README.md") {
		text, _ := os.ReadFile(page)
		for _, link := range regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]*))?\)`).FindAllStringSubmatch(string(text), -1) {
			target, err := text, error(nil)
			if link[1] != "" {
				path := filepath.Join(filepath.Dir(page), link[1])
				target, _ = os.ReadFile(path) // a directory has no anchors
				_, err = os.Stat(path)
			}
			anchors := strings.NewReplacer(" ", "-", "`", "", ",", "", ".", "").Replace(strings.ToLower(string(target)))
			if err != nil || link[2] != "" && !strings.Contains(anchors, "#-"+link[2]+"\n") {
				t.Errorf("%s: the link %s leads nowhere", page, link[0])
			}
		}
	}
}
