//go:build linux

package rootfs

import (
	"errors"
	"io/fs"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

var errChanged = errors.New("something else changed it during the run")

// A cursor holds one directory open, so that work on neighbours costs no walk
// and a tree of any size needs few descriptors. It serves one goroutine.
type cursor struct {
	root *Root
	at   *Place // nil when nothing is open
	fd   int
}

func (c *cursor) close() {
	if c.at != nil {
		unix.Close(c.fd)
		c.at = nil
	}
}

// dir returns a descriptor of the directory p, good until the cursor's next use.
func (c *cursor) dir(p *Place) (int, error) {
	if !c.root.Exists() {
		return -1, fs.ErrNotExist
	}
	if p.parent == nil {
		return c.root.fd, nil
	}
	if p == c.at {
		return c.fd, nil
	}
	var steps []*Place
	for ; p.parent != nil && p != c.at; p = p.parent {
		steps = append(steps, p)
	}
	from := c.root.fd
	if p == c.at {
		from = c.fd
	}
	for _, step := range slices.Backward(steps) {
		fd, err := openat(from, step.name, unix.O_PATH|unix.O_DIRECTORY, 0)
		if errors.Is(err, unix.ENOTDIR) {
			err = errChanged
		}
		if err != nil {
			return -1, err
		}
		c.close()
		if err := c.verify(step, fd); err != nil {
			unix.Close(fd)
			return -1, err
		}
		c.at, c.fd, from = step, fd, fd
	}
	return c.fd, nil
}

// verify notices a directory that a user has swapped for another owner's.
func (c *cursor) verify(p *Place, fd int) error {
	exposed := p.parent.userAbove != 0 || p.parent.shared()
	if !exposed || !p.Exists && !p.private {
		return nil
	}
	var st unix.Stat_t
	if err := unix.Fstat(fd, &st); err != nil {
		return err
	}
	if p.private && (st.Uid != c.root.uid || st.Mode&0o077 != 0) || !p.private && st.Uid != p.UID {
		return errChanged
	}
	return nil
}

// open opens the file or directory at p for reading, if it is still of the
// type and owner that the tree saw.
func (c *cursor) open(p *Place) (int, error) {
	dir, name := p.parent, p.name
	if dir == nil {
		dir, name = p, "."
	}
	dirfd, err := c.dir(dir)
	if err != nil {
		return -1, err
	}
	// O_NONBLOCK, lest a pipe put there since should hang the run.
	fd, err := openat(dirfd, name, unix.O_RDONLY|unix.O_NONBLOCK|unix.O_NOCTTY, 0)
	if errors.Is(err, unix.ELOOP) {
		err = errChanged
	}
	if err != nil {
		return -1, err
	}
	var st unix.Stat_t
	if err = unix.Fstat(fd, &st); err == nil {
		if now := infoOf(&st); now.Mode.Type() != p.Mode.Type() || now.UID != p.UID {
			err = errChanged
		}
	}
	if err != nil {
		unix.Close(fd)
		return -1, err
	}
	return fd, nil
}

// A worker is a cursor with a scratch buffer.
type worker struct {
	cursor
	buf []byte
}

const (
	maxWorkers = 4
	bufferSize = 128 << 10
)

// inParallel calls f for each item, and stops at the first error. Each worker
// takes a long run of neighbours, which tend to share a directory.
func inParallel[T any](r *Root, items []T, f func(*worker, T) error) error {
	workers := min(runtime.GOMAXPROCS(0), maxWorkers, len(items))
	if workers == 0 {
		return nil
	}
	chunk := max(1, len(items)/(workers*4))
	var next atomic.Int64
	var failure atomic.Pointer[error]
	work := func() {
		w := &worker{cursor: cursor{root: r}, buf: make([]byte, bufferSize)}
		defer w.close()
		for {
			end := int(next.Add(int64(chunk)))
			if end-chunk >= len(items) {
				return
			}
			for _, item := range items[end-chunk : min(end, len(items))] {
				if failure.Load() != nil {
					return
				}
				if err := f(w, item); err != nil {
					failure.CompareAndSwap(nil, new(err))
					return
				}
			}
		}
	}
	var wg sync.WaitGroup
	for range workers - 1 {
		wg.Go(work)
	}
	work()
	wg.Wait()
	if err := failure.Load(); err != nil {
		return *err
	}
	return nil
}
