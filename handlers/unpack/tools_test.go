//go:build linux

package unpack_test

import (
	"crypto/sha256"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/textaragent/textar-agent/internal/test/testenv"
)

func ownerOf(info fs.FileInfo) string {
	st := info.Sys().(*syscall.Stat_t)
	return fmt.Sprintf("%d:%d", st.Uid, st.Gid)
}

// sourceTree makes a directory, app, with the things that archivers differ on.
func sourceTree(t *testing.T) string {
	dir := t.TempDir()
	at := func(name string) string { return filepath.Join(dir, "app", name) }
	long := strings.Repeat("long-directory-name/", 8)
	must(0, os.MkdirAll(at(long), 0o755))
	must(0, os.Mkdir(at("empty"), 0o700))
	for name, mode := range map[string]fs.FileMode{"run": 0o755, "secret": 0o600, "open": 0o666, "café au lait": 0o444, long + "deep": 0o644} {
		must(0, os.WriteFile(at(name), []byte(strings.Repeat(name, 500)), 0o600))
		must(0, os.Chmod(at(name), mode))
	}
	must(0, os.Link(at("run"), at("run-too")))
	for i, name := range paths(dir) {
		when := time.Unix(1600000000+int64(i)*1001, 123456789)
		must(0, os.Chtimes(filepath.Join(dir, name), when, when))
	}
	must(0, os.Symlink("run", at("link")))
	must(0, os.Symlink("/no/such/file", at("dangling")))
	return dir
}

func describe(root string, linkTimes bool) string {
	var b strings.Builder
	for _, name := range paths(root) {
		path := filepath.Join(root, name)
		info := must(os.Lstat(path))
		fmt.Fprint(&b, name, " ", info.Mode(), " ", ownerOf(info))
		isLink := info.Mode()&fs.ModeSymlink != 0
		if isLink {
			fmt.Fprint(&b, " -> ", must(os.Readlink(path)))
		} else if !info.IsDir() {
			fmt.Fprintf(&b, " %d %.8x", info.Sys().(*syscall.Stat_t).Nlink, sha256.Sum256(must(os.ReadFile(path))))
		}
		if !isLink || linkTimes {
			fmt.Fprint(&b, " ", info.ModTime().UnixNano())
		}
		b.WriteString("\n")
	}
	return b.String()
}

func TestUnpacksAsTheToolsDo(t *testing.T) {
	const untar, unzip = "tar -xpf ARCHIVE --delay-directory-restore", "unzip -q ARCHIVE"
	source := sourceTree(t)
	for _, tc := range []struct{ kind, pack, unpack string }{
		{"x-tar", "tar --format=gnu -cf ARCHIVE app", untar},
		{"x-tar", "tar --format=posix -czf ARCHIVE .", untar},
		{"x-tar", "tar --format=ustar -cf ARCHIVE app", untar},
		{"x-tar", "tar --format=v7 --exclude=long* -cf ARCHIVE app", untar},
		{"x-tar", "tar --label=volume -cf ARCHIVE app app/secret", untar},
		{"x-tar; strip=1", "tar -cf ARCHIVE app", untar + " --strip-components=1"},
		{"x-tar; strip=1", "tar -cf ARCHIVE .", untar + " --strip-components=1"},
		{"zip", "zip -qry ARCHIVE app", unzip},
		{"zip", "zip -qry -0 -fz ARCHIVE app", unzip},
		{"zip", "zip -qry -X -Z bzip2 ARCHIVE app", unzip},
	} {
		t.Run(tc.kind+" "+tc.pack, func(t *testing.T) {
			archive, theirs := filepath.Join(t.TempDir(), "app.archive"), t.TempDir()
			run := func(dir, line string) {
				args := strings.Fields(line)
				for i := range args {
					args[i] = strings.ReplaceAll(args[i], "ARCHIVE", archive)
				}
				cmd := testenv.Command(t, testenv.NeedTool(t, args[0]), args[1:]...)
				cmd.Dir, cmd.Env = dir, append(os.Environ(), "TZ=UTC", "LC_ALL=C.UTF-8")
				if out, err := cmd.CombinedOutput(); err != nil {
					t.Fatalf("%s: %v\n%s", line, err, out)
				}
			}
			run(source, tc.pack)
			run(theirs, tc.unpack)
			a := newAgent(t)
			apply(t, a, entry("app.archive", "application/"+tc.kind, string(must(os.ReadFile(archive)))))
			linkTimes := tc.kind != "zip" // unzip does not set them
			if got, want := describe(a.Root, linkTimes), describe(theirs, linkTimes); got != want {
				t.Errorf("got:\n%s\nwant:\n%s", got, want)
			}
		})
	}
}

func TestSamples(t *testing.T) {
	const dir = "../../../shared/samples"
	sums, err := os.ReadFile(filepath.Join(dir, "app.sha256"))
	if err != nil {
		t.Skip("the sample archives are not here")
	}
	for _, name := range []string{"app.ponzu", "app-both.cimabafiaw", "app-no-index.cimabafiaw", "app-no-streaming.cimabafiaw"} {
		a := newAgent(t)
		apply(t, a, entry(name, "application/x-"+filepath.Ext(name)[1:], string(must(os.ReadFile(filepath.Join(dir, name))))))
		for line := range strings.Lines(string(sums)) {
			want, file, _ := strings.Cut(strings.TrimSpace(line), "  ")
			if got := fmt.Sprintf("%x", sha256.Sum256(must(os.ReadFile(filepath.Join(a.Root, file))))); got != want {
				t.Errorf("%s: %s has the wrong content", name, file)
			}
		}
	}
}
