//go:build linux

package state

import (
	"path/filepath"
	"testing"

	"github.com/textaragent/textar-agent/internal/test/rootfstest"
)

func TestARunRemovesTheBundleThatACrashLeft(t *testing.T) {
	for damage, want := range map[string]int{"other=": 1, bootName + "={": 2, bootName + "={}": 2} {
		d, record := create(t), &Boot{}
		rootfstest.Must(t, d.SaveBoot(record, []byte("new")))
		rootfstest.Make(t, d.Path(), bundlePrefix+Digest([]byte("old"))+"=old", damage)
		rootfstest.Must(t, d.Journal(New()).End())
		left, _ := filepath.Glob(filepath.Join(d.Path(), bundlePrefix+"*"))
		if _, err := record.ReadBundle(d.Path()); err != nil || len(left) != want {
			t.Errorf("with %s, it left %v (%v)", damage, left, err)
		}
	}
}
