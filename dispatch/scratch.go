//go:build linux

package dispatch

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/textaragent/textar-agent/internal/files/rootfs"
	"github.com/textaragent/textar-agent/internal/state"
)

// scratch is where a script lies while it runs: a private directory, in memory
// where that can be had, whose name is in the journal before it is made.
type scratch struct {
	root   *rootfs.Root
	name   string
	onHost string // the directory that holds it
	inRoot string // the same under chroot, relative to the root
}

// newScratch chooses the places, and notes them in the state.
func newScratch(root *rootfs.Root, saved *state.State) *scratch {
	s := &scratch{root: root, name: rootfs.TempName(), inRoot: "."}
	s.onHost, _ = filepath.Abs(os.TempDir())
	for _, dir := range []string{"/run", os.Getenv("XDG_RUNTIME_DIR")} {
		if filepath.IsAbs(dir) && unix.Access(dir, unix.W_OK) == nil {
			s.onHost = dir
			break
		}
	}
	if info, err := fs.Lstat(root.FS(), "run"); err == nil && info.IsDir() {
		s.inRoot = "run"
	}
	saved.Scratch = append(saved.Scratch, filepath.Join(s.onHost, s.name))
	saved.Staging = append(saved.Staging, state.Staging{Name: s.name, Dirs: []string{s.inRoot}})
	return s
}

// put writes a script, and returns its path as the interpreter will see it.
func (s *scratch) put(chroot bool, name string, content Content) (script string, remove func(), err error) {
	parent, seen := s.onHost, s.onHost
	if chroot {
		if parent, err = s.root.HostPath(s.inRoot); err != nil {
			return "", nil, err
		}
		seen = path.Join("/", s.inRoot)
	}
	dir := filepath.Join(parent, s.name)
	if err := os.Mkdir(dir, 0o700); err != nil {
		return "", nil, err
	}
	remove = func() { _ = os.RemoveAll(dir) } // the next run sweeps what is left
	f, err := os.OpenFile(filepath.Join(dir, name), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o700)
	if err == nil {
		_, err = io.Copy(f, content.Open())
		err = errors.Join(err, f.Close())
	}
	if err != nil {
		remove()
		return "", nil, err
	}
	return path.Join(seen, s.name, name), remove, nil
}

// helpersOf returns the programs of [Registry.Provide] that a script may call,
// itself or through another file of the bundle.
func (e *executor) helpersOf(script Content) map[string][]byte {
	text, _ := io.ReadAll(script.Open()) // it has been read once already
	programs := map[string][]byte{}
	for name, program := range e.target.agent.Handlers.orEmpty().helpers {
		if bytes.Contains(text, []byte(name)) || e.target.bundleHas(name) {
			programs[name] = program(e.instance)
		}
	}
	return programs
}

// wordsOf returns a test of whether text holds a word. It searches for each word once.
func wordsOf(text []byte) func(word string) bool {
	found := map[string]bool{}
	return func(word string) bool {
		if _, searched := found[word]; !searched {
			found[word] = bytes.Contains(text, []byte(word))
		}
		return found[word]
	}
}

// provide writes programs beside a script, and returns the directory to add to its
// PATH. The script's path is as the interpreter sees it under chroot, if any.
func (e *executor) provide(programs map[string][]byte, chroot, script string) (dir string, err error) {
	var last string
	write := func(dir string) error {
		// A disk that was mounted over the state may have brought programs of its own.
		err := errors.Join(os.RemoveAll(dir), os.MkdirAll(dir, 0o700))
		for name, text := range programs {
			last = filepath.Join(dir, name)
			err = errors.Join(err, os.WriteFile(last, text, 0o700))
		}
		return err
	}
	dir = filepath.Join(filepath.Dir(script), e.scratch.name)
	// The script's directory is new and our own, and no link leads to it.
	if err := write(filepath.Join(chroot, dir)); err != nil {
		return "", err
	}
	// Many systems mount /run noexec.
	if chroot == "" && unix.Access(last, unix.X_OK) != nil {
		dir, err = filepath.Abs(filepath.Join(e.target.stateDir, "bin"))
		if err == nil {
			err = write(dir)
		}
	}
	return dir, err
}
