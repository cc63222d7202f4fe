package storage

import (
	"cmp"
	"errors"
	"io"
	"io/fs"
	"math"
	"os"
	"path"
	"strconv"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/internal/provision"
	"github.com/textaragent/textar-agent/internal/text/bytesize"
)

const (
	mib = 1 << 20
	gib = 1 << 30
)

// A swapFile is what the key swap asks for.
type swapFile struct {
	at   document.Value
	name string
	// auto is the key size, if that says auto. Then size is 0.
	auto       document.Value
	size, most int64
}

func readSwap(v document.Value) *swapFile {
	f := v.Fields()
	if len(f) == 0 || !f.Need(v, "size") {
		return nil
	}
	s := &swapFile{at: v, name: cmp.Or(f.Get("filename").RootPath(), "swap.img"), most: readSize(f.Get("maxsize"))}
	if f.Get("size").Is("auto") {
		s.auto = f.Get("size")
		return s
	}
	s.size = readSize(f.Get("size"))
	if s.size == 0 {
		return nil
	}
	return s
}

// plan plans the making of the swap file, and returns its path for fstab.
func (s *swapFile) plan(p *module.Plan) string {
	if s == nil || s.auto.Given() && !p.Live(s.auto, "a swap file sized by this machine's memory") {
		return ""
	}
	v, name, size, most := s.at, s.name, s.size, s.most
	if provision.Present(p.Root.Now, name) && !isSwap(p.Root.Now, name) {
		p.Refuse(v, "the root has something else at filename; choose another name")
	}

	file, draft := "/"+name, "/"+name+".textar-new"
	chattr, fallocate, live := p.Root.Has("chattr"), p.Root.Has("fallocate"), p.Root.Live
	p.Act(v, dispatch.Action{
		ID: "swap", Input: provision.Input(name), Summary: "make the swap file " + file + ", if it is missing", Needs: []string{"mkswap"},
		Creates: []string{name, draft[1:]},
		Run: provision.WithTools(func(t provision.Tools) error {
			if provision.Present(t.Root(), name) {
				return nil
			}
			if err := t.Run("sh", "-c", `mkdir -p "$1" && rm -f "$2" && umask 077 && : >"$2"`, "sh", path.Dir(file), draft); err != nil {
				return err
			}
			mibs := strconv.FormatInt(cmp.Or(size, autoSwapSize(path.Dir(file), most))/mib, 10)
			if chattr {
				// Btrfs swaps only to a file without copy-on-write. Elsewhere this fails.
				_ = t.Run("sh", "-c", `chattr +C "$1" 2>&-`, "sh", draft)
			}
			var err error
			if !fallocate || t.Run("fallocate", "-l", mibs+"M", draft) != nil {
				err = t.Run("dd", "if=/dev/zero", "of="+draft, "bs=1048576", "count="+mibs)
			}
			if err == nil {
				err = t.RunAll([]string{"mkswap", draft}, []string{"mv", draft, file})
			}
			if err != nil {
				return errors.Join(err, t.Run("rm", "-f", draft))
			}
			// On a small machine the packages need it already. If this fails, so will swapon -a, which reports it.
			if live {
				_ = t.Run("swapon", file)
			}
			return nil
		}),
	})
	return file
}

// readSize reads bytes, or a number with a binary unit, such as 1.5G.
func readSize(v document.Value) int64 {
	if !v.Given() {
		return 0
	}
	if n, ok := bytesize.Parse(v.Text(), bytesize.Binary); ok && (n == 0 || n >= mib) {
		return n
	}
	if v.IsScalar() {
		v.Fail("must be a size of 1M or more, such as 512M or 2G")
	}
	return 0
}

// isSwap looks for the signature that ends the first page. A file that may not
// be read, as in a dry run without privileges, gets the benefit of the doubt.
func isSwap(root fs.FS, name string) bool {
	f, err := root.Open(name)
	if err != nil {
		return errors.Is(err, fs.ErrPermission)
	}
	defer f.Close()
	page := make([]byte, os.Getpagesize())
	_, err = io.ReadFull(f, page)
	return err == nil && strings.HasSuffix(string(page), "SWAPSPACE2")
}

// suggestSwap gives cloud-init's sizes: as much as the memory up to 4 GiB, then
// its square root, within most or else a quarter of the free space.
func suggestSwap(memory, free, most int64) int64 {
	size := min(memory, max(4, int64(math.Round(math.Sqrt(float64(memory)/gib))))*gib)
	return max(mib, min(size, cmp.Or(most, free/4), free/10*9))
}
