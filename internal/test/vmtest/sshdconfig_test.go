//go:build vmtest && linux

package vmtest

import (
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/internal/host/sshd"
)

type sshdFiles struct{ root fs.FS }

func (f sshdFiles) ReadFile(name string) ([]byte, error) { return fs.ReadFile(f.root, name) }

func (f sshdFiles) Glob(pattern string) []string {
	names, _ := fs.Glob(f.root, pattern)
	return names
}

// TestSSHDConfig compares package sshd's reading of a configuration with what
// `sshd -T` prints for the user ann. sshd runs under chroot, so it boots no guest.
func TestSSHDConfig(t *testing.T) {
	Need(t)
	tree := mountTree(t)
	if _, err := tree.Run("mkdir -p /run/sshd /etc/ssh/d; groupadd ops; useradd -G ops ann"); err != nil {
		t.Fatal(err)
	}
	// What follows "--" is the file /etc/ssh/d/a.
	configs := []string{
		"banner=/a\nBanner /b\nAllowUsers = a \"b c\"\td#e # f\r\nAllowUsers g",
		`AllowUsers "e'f" g"h i"`, `AllowUsers 'a b' c\ d "e\ f" g\"h i\\j k\l`,
		"Banner /a\nMatch User ann\nBanner /b\nMatch Group ops\nBanner /c",
		"Banner /a\nMatch all\nBanner /b\nMatch User ann\nBanner /c",
		"UsePAM no\nMatch all\nUsePAM yes",
		"AllowUsers a\nMatch User ann\nAllowUsers b\nMatch Group ops\nAllowUsers c",
		"AllowUsers a\nMatch all\nAllowUsers b",
		"Include d/*\nBanner /b--Match User bob\nBanner /a",
		"Banner /b\nInclude d/*--Match User ann\nBanner /a",
		"Include d/*\nBanner /b--Match all\nBanner /a",
		"Match User bob\nInclude d/a--Banner /a\nMatch all\nBanner /b\nMatch User ann\nBanner /c",
		"Banner /b\nMatch User ann\nInclude d/a--Banner /a",
		"UsePAM on", "UsePAM YES", "PermitRootLogin never", "PasswordAuthenticaton no", "Match User bob\nPort 2",
		"Match User bob\nBanner /a\nMatch all\nPort 2",
	}
	for _, criteria := range []string{
		"user=bob,a?n", "User Ann", "User [a]nn", "User *,!ann", "User !bob", `User "ann"`, "Group o*", "Group ann,!ops",
		"User ann Group dev", "Address *", "Address 10.*", "Invalid-User", "Invalid-User User ann", "User ann # why",
	} {
		configs = append(configs, "Banner /global\nMatch "+criteria+"\nBanner /block")
	}
	for _, config := range configs {
		main, included, _ := strings.Cut(config, "--")
		must(t, os.WriteFile(filepath.Join(tree.Dir, sshd.MainFile), []byte(main+"\n"), 0o644))
		must(t, os.WriteFile(filepath.Join(tree.Dir, "etc/ssh/d/a"), []byte(included+"\n"), 0o644))
		ours := sshd.Read(sshdFiles{os.DirFS(tree.Dir)})
		out, err := tree.Run("/usr/sbin/sshd -T -C user=ann,host=a,addr=192.0.2.1")
		if (err != nil) != (ours.Fault() != "") {
			t.Errorf("with %q, the fault is %q, and sshd says %v", config, ours.Fault(), err)
		}
		if err != nil {
			continue
		}
		theirs := map[string][]string{}
		for line := range strings.SplitSeq(out, "\n") {
			key, value, _ := strings.Cut(line, " ")
			theirs[key] = append(theirs[key], value)
		}
		settings := ours.For("ann", []string{"ann", "ops"}, false)
		for key, got := range map[string][]string{
			"banner": {settings.Value("Banner", "none")}, "usepam": {settings.Value("UsePAM", "no")}, "allowusers": settings.All("AllowUsers"),
		} {
			if !slices.Equal(got, theirs[key]) {
				t.Errorf("with %q, %s is %q, and sshd says %q", config, key, got, theirs[key])
			}
		}
	}
}
