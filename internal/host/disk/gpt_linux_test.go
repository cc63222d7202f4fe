package disk

import (
	"errors"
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
