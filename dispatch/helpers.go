//go:build linux

package dispatch

import (
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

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
