//go:build bench && linux

package bench

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/internal/test/testenv"
)

func TestMemory(t *testing.T) {
	// A child of this process would start from this process's own peak.
	gnuTime := testenv.NeedTool(t, "/usr/bin/time")
	w := newWorkshop(t)
	info, err := os.Stat(w.path("textar-agent"))
	check(t, err)
	fmt.Printf("\nthe stripped static binary: %.1f MB\n\npeak memory of an apply\n", float64(info.Size())/1e6)
	for _, n := range []int{1, 1000, 10000, 90000} {
		size := float64(len(w.sign("large.textar", textFiles(n, 100e6/n))))
		for _, way := range []struct{ name, feed, arg string }{
			{"a file", "", "large.textar"}, {"a pipe", "cat large.textar |", "-"}, {"a gzip file", "gzip -1 <large.textar >large.gz;", "large.gz"},
		} {
			w.sh(fmt.Sprintf("rm -rf root; %s %s -f %%M -o peak ./textar-agent --policy policy.yaml --root root %s", way.feed, gnuTime, way.arg))
			text, err := os.ReadFile(w.path("peak"))
			check(t, err)
			kib, err := strconv.ParseFloat(strings.TrimSpace(string(text)), 64)
			check(t, err)
			fmt.Printf("  %5d files, %.0f MB, from %-12s %4.0f MB  (1.5 x + 25 MB is %.0f)\n", n, size/1e6, way.name, kib*1024/1e6, 1.5*size/1e6+25)
		}
	}
}
