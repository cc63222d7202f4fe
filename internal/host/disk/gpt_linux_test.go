package disk

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/internal/host/proc"
)

func TestSfdiskGrowsACopyOfAGPT(t *testing.T) {
	for name, c := range map[string]struct {
		table string
		disk  int64
		size  string
	}{
		"on a disk that has grown": {`label: gpt\n2048,4096\n`, 100 * mib, "200704"},
		"into a gap":               {`label: gpt\n2048,4096\n16384,4096\n`, 16 * mib, "14336"},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFake(t, "sfdisk")
			f.attach("vda", 16*mib)
			f.sh("printf '" + c.table + "' | sfdisk -q vda")
			f.reread("vda")
			f.attach("vda", c.disk)
			f.sh("cp vda ../original; cp vda ../direct; echo 2048," + c.size + " | sfdisk -q -N 1 ../direct")
			growth := Growth{Target: "/dev/vda1", Partition: true}

			// Whatever sfdisk leaves half done, it is not on the disk.
			f.intercept = func(c proc.Tool) (bool, error) {
				if !slices.Contains(c.Args, "-N") {
					return false, nil
				}
				f.sh("printf torn | dd bs=1k seek=1 conv=notrunc of=" + c.Args[len(c.Args)-1])
				return true, errors.New("killed")
			}
			_, err := f.Grow(t.Context(), growth)
			wantError(t, err, "killed")
			f.intercept = func(c proc.Tool) (bool, error) { return slices.Contains(c.Args, "-N"), nil }
			_, err = f.Grow(t.Context(), growth)
			wantError(t, err, "did not write a table")
			f.sh("cmp vda ../original")

			f.intercept = nil
			_, err = f.Grow(t.Context(), growth)
			f.must(err)
			f.sh("cmp vda ../direct")

			// This is what a cut between the backup and the primary leaves.
			f.sh("dd if=../original of=vda bs=1M count=1 conv=notrunc")
			f.reread("vda")
			_, err = f.Grow(t.Context(), growth)
			f.must(err)
			f.sh("cmp vda ../direct")
			if left := f.sh("ls ../run"); strings.Contains(left, "gpt") {
				t.Errorf("it left %s", left)
			}
		})
	}
}

// A disk may tear a write at any 4 KiB, and keep any of the pieces.
func TestThePrimaryGPTIsWholeAtEveryCut(t *testing.T) {
	for _, c := range []struct{ sector, partition, writes int }{{512, 1, 1}, {512, 100, 5}, {4096, 1, 5}} {
		f := newFake(t, "fdisk")
		var versions [2][]byte
		for i, size := range []string{"+4M", "+8M"} {
			f.attach("vda", 16*mib)
			f.sh(fmt.Sprintf(`printf 'g\nn\n%d\n\n%s\nw\n' | fdisk -b %d vda`, c.partition, size, c.sector))
			disk, _ := f.lookup("/dev/vda")
			versions[i], _ = f.readAt(disk, 0, mib)
		}
		stages := primaryStages(versions[0], versions[1], c.sector, mib)
		if len(stages) != c.writes || !bytes.Equal(stages[len(stages)-1], versions[1]) {
			t.Fatalf("%+v: got %d writes, or another table than fdisk's", c, len(stages))
		}
		now := versions[0]
		for i, next := range stages {
			for block := 0; block < 16*atomicWrite; block += atomicWrite {
				only, allBut := slices.Clone(now), slices.Clone(next)
				copy(only[block:block+atomicWrite], next[block:])
				copy(allBut[block:block+atomicWrite], now[block:])
				if !isWholeGPT(only, c.sector) || !isWholeGPT(allBut, c.sector) {
					t.Errorf("%+v: write %d can tear at %d", c, i, block)
				}
			}
			now = next
			f.write("vda", 0, string(now))
			if out := f.sh(fmt.Sprint("fdisk -l -b ", c.sector, " vda")); strings.Contains(out, "corrupt") {
				t.Errorf("%+v: after write %d: %s", c, i, out)
			}
		}
	}
}
