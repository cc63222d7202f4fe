//go:build linux

package state

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/textaragent/textar-agent/internal/test/rootfstest"
	"github.com/textaragent/textar-agent/internal/test/testenv"
)

// arrivals are the two ways in which the state comes to a disk that is mounted over it.
func arrivals(t *testing.T, prepare func(t *testing.T, dir string), check func(t *testing.T, dir string)) {
	for _, way := range []string{"follow", "adopt"} {
		t.Run(way, func(t *testing.T) {
			root, disk := t.TempDir(), t.TempDir()
			path, there := filepath.Join(root, DefaultDir), filepath.Join(disk, "lib/textar-agent")
			rootfstest.Must(t, os.MkdirAll(there, 0o700))
			prepare(t, there)

			d, err := Create(t.Context(), path, nil)
			rootfstest.Must(t, err)
			defer d.Close()
			journal := d.Journal(sample())
			rootfstest.Must(t, journal.Flush())
			rootfstest.Must(t, syscall.Mount(disk, filepath.Join(root, "var"), "", syscall.MS_BIND, ""))
			defer testenv.Unmount(filepath.Join(root, "var"))
			if way == "follow" {
				rootfstest.Must(t, journal.Follow(t.Context(), path, nil))
			} else {
				next, err := Lock(t.Context(), path, nil)
				rootfstest.Must(t, err)
				defer next.Close()
			}
			check(t, path)
		})
	}
}

func TestADisksOwnBundleDoesNotBecomeOurs(t *testing.T) {
	if !testenv.OwnMounts(t) {
		return
	}
	arrivals(t, func(t *testing.T, dir string) {
		d, err := Open(dir)
		rootfstest.Must(t, err)
		defer d.Close()
		rootfstest.Must(t, d.SaveBoot(&Boot{}, []byte("another machine's")))
	}, func(t *testing.T, dir string) {
		if b, err := ReadBoot(dir); b != nil || err != nil {
			t.Errorf("the next boot would run %+v, or fail with %v", b, err)
		}
	})
}

func TestTheStateStaysPrivateOnANewDisk(t *testing.T) {
	if !testenv.OwnMounts(t) {
		return
	}
	arrivals(t, func(t *testing.T, dir string) {
		rootfstest.Must(t, os.Chmod(dir, 0o777))
		rootfstest.Must(t, os.Chown(dir, 1000, 1000))
	}, func(t *testing.T, dir string) {
		var st syscall.Stat_t
		if err := syscall.Stat(dir, &st); err != nil || st.Mode&0o777 != 0o700 || st.Uid != 0 {
			t.Errorf("the directory has mode %o and owner %d; error %v", st.Mode, st.Uid, err)
		}
	})
}
