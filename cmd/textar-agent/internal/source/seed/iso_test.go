//go:build linux

package seed

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/provider"
)

func makeISO(t *testing.T, dir string, options ...string) []byte {
	t.Helper()
	image := filepath.Join(t.TempDir(), "seed.iso")
	run(t, "genisoimage", append(options, "-o", image, dir)...)
	data, err := os.ReadFile(image)
	must(t, err)
	return data
}

func TestReadISO(t *testing.T) {
	files := tree{"user-data": strings.Repeat("data\n", 1000), "meta-data": "", "openstack/latest/meta_data.json": "{}"}
	for i := range 50 { // so that the directory takes several sectors
		files[fmt.Sprint("file ", i)] = fmt.Sprint(i)
	}
	dir := newSearch(t, files).Dir()
	for _, options := range []string{"-joliet -rock", "-iso-level 3 -R"} { // as cloud-localds and Proxmox make them
		image := bytes.NewReader(makeISO(t, dir, strings.Fields(options)...))
		for name, want := range files {
			if data, err := readISO(image, name, 0); err != nil || string(data) != want {
				t.Errorf("%s: %s: got %.20q, %v", options, name, data, err)
			}
		}
		for name, want := range map[string]error{"vendor-data": fs.ErrNotExist, "USER-DATA": fs.ErrNotExist, "other/a": fs.ErrNotExist, "user-data": provider.ErrTooLarge} {
			if _, err := readISO(image, name, 100); !errors.Is(err, want) {
				t.Errorf("%s: %s: got %v, want %v", options, name, err, want)
			}
		}
		if _, err := readISO(image, "openstack", 0); err == nil {
			t.Errorf("%s: a directory was read as a file", options)
		}
	}
}

func TestOtherImagesAreLeftToTheKernel(t *testing.T) {
	dir := newSearch(t, tree{"user-data": "the last of the files"}).Dir()
	cut, _, _ := bytes.Cut(makeISO(t, dir, "-R"), []byte("of the files"))
	images := map[string][]byte{
		"no Rock Ridge": makeISO(t, dir, "-J"),
		"cut short":     cut,
		"only a label":  []byte(isoHead("cidata")),
	}
	must(t, os.Symlink("user-data", filepath.Join(dir, "link")))
	images["a link"] = makeISO(t, dir, "-R")
	for name, image := range images {
		if data, err := readISO(bytes.NewReader(image), "user-data", 0); !errors.Is(err, errNeedsMount) {
			t.Errorf("%s: got %q, %v", name, data, err)
		}
	}
}

// The fuzzer's bytes start at sector 16, and the seed has its root directory in sector 17.
func FuzzISO(f *testing.F) {
	record := func(sector, size byte, flags, extensions string) string {
		head := make([]byte, isoRecordHead)
		head[0], head[2], head[10], head[25], head[32], head[33] = byte(len(head)+len(extensions)), sector, size, flags[0], 1, 'A'
		return string(head) + extensions
	}
	seed := make([]byte, 2*isoSector)
	copy(seed, "\x01CD001")
	copy(seed[128:], "\x00\x08")
	copy(seed[156:], record(17, 200, "\x02", ""))
	copy(seed[isoSector:], record(17, 200, "\x02", "NM\x06\x01\x00a")+record(16, 6, "\x00", "NM\x06\x01\x00b"))
	read := func(tail []byte) ([]byte, error) {
		return readISO(bytes.NewReader(append(make([]byte, 16*isoSector), tail...)), "a/b", 0)
	}
	if data, err := read(seed); string(data) != "\x01CD001" {
		f.Fatalf("the seed gives %q, %v", data, err)
	}
	f.Add(seed)
	f.Fuzz(func(t *testing.T, tail []byte) {
		if data, _ := read(tail); len(data) > 16*isoSector+len(tail) {
			t.Errorf("read %d bytes from a smaller image", len(data))
		}
	})
}
