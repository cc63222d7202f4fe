package writelog

import (
	"bytes"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/internal/test/testenv"
)

type memory []byte

func (m memory) WriteAt(p []byte, offset int64) (int, error) { return copy(m[offset:], p), nil }

func TestReadsWhatQEMULogged(t *testing.T) {
	testenv.NeedTool(t, "qemu-io")
	dir := t.TempDir()
	base := bytes.Repeat([]byte{9}, 1<<16)
	for name, data := range map[string][]byte{"disk": base, "log": nil} {
		if err := os.WriteFile(filepath.Join(dir, name), data, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	cmd := testenv.Command(t, "qemu-io", "-t", "writeback", "--image-opts", "driver=blklogwrites,file.filename=disk,log.filename=log",
		"-c", "write -P 1 3584 5k", "-c", "write -P 2 0 512", "-c", "flush", "-c", "write -P 3 4k 4k", "-c", "flush")
	cmd.Dir = dir
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	log, _ := os.ReadFile(filepath.Join(dir, "log"))
	disk, _ := os.ReadFile(filepath.Join(dir, "disk"))

	r := NewReader(bytes.NewReader(log))
	epochs, err := r.Read()
	if err != nil || len(epochs) != 2 || len(epochs[0]) != 4 || len(epochs[1]) != 1 {
		t.Fatalf("got %d epochs and %v, want one of 4 blocks and one of 1", len(epochs), err)
	}
	if more, err := r.Read(); len(more) != 0 || err != nil {
		t.Errorf("a second read gave %d epochs and %v", len(more), err)
	}
	copied := memory(slices.Clone(base))
	if _, err := NewReplay(bytes.NewReader(base), copied).Set(epochs, Crash{Flushed: 2}); err != nil || !bytes.Equal(copied, disk) {
		t.Errorf("the whole log does not give the disk (%v)", err)
	}

	discard := slices.Clone(log)
	discard[sectorSize+16] = 4
	for want, bad := range map[string][]byte{"superblock": nil, "not a write log": disk, "data of entry 0": log[:2048], "neither": discard} {
		if _, err := NewReader(bytes.NewReader(bad)).Read(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}

// The replay must agree with starting afresh for every crash, whatever was done to the copy in between.
func TestReplayAgreesWithStartingAfresh(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	someWrite := func() []Write {
		return split(random.Int64N(48)*sectorSize, bytes.Repeat([]byte{byte(random.IntN(3))}, (1+random.IntN(16))*sectorSize))
	}
	epochs := make([]Epoch, 20)
	for i := range epochs {
		epochs[i] = slices.Concat(someWrite(), someWrite(), someWrite())
	}
	base := make([]byte, 64*sectorSize)
	copied := memory(slices.Clone(base))
	replay := NewReplay(bytes.NewReader(base), copied)
	sums, disks := map[string]uint64{}, map[uint64]bool{}
	crashes, reordered := 0, 0
	for c := range Crashes(epochs, 2, 9, 1) {
		want := slices.Clone(base)
		for _, w := range append(slices.Concat(epochs[:c.Flushed]...), c.Kept...) {
			copy(want[w.Offset:], w.Data)
		}
		sum, err := replay.Set(epochs, c)
		if err != nil || !bytes.Equal(copied, want) {
			t.Fatalf("%v: the copy is wrong (%v)", c, err)
		}
		if earlier, seen := sums[string(want)]; seen && earlier != sum || seen != disks[sum] {
			t.Fatalf("%v: the fingerprint does not follow the bytes", c)
		}
		sums[string(want)], disks[sum] = sum, true
		if crashes++; len(c.Kept) > 0 && c.Kept[0].Offset != epochs[c.Flushed][0].Offset {
			reordered++
		}
		scribble := someWrite()
		for _, w := range scribble {
			copy(copied[w.Offset:], w.Data)
		}
		replay.Touched(scribble)
	}
	if crashes != 19+18*9 || reordered == 0 {
		t.Errorf("%d crashes, of which %d lost the first write and kept a later one", crashes, reordered)
	}
	if _, err := replay.Set(epochs, Crash{}); err == nil {
		t.Error("the replay went backwards")
	}
}
