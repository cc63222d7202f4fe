package pack

import (
	"errors"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"

	"github.com/textaragent/textar-agent/textar"
)

// AddDir gathers what lies beneath dir, in the order of the names, without
// .git. Hard links become copies.
func (p *Packer) AddDir(dir string) error {
	w := walker{Packer: p, owners: newOwnerNames()}
	w.walk(dir, "")
	if len(w.problems) > 0 {
		return joinProblems(w.problems)
	}
	return p.addTree(w.items)
}

type walker struct {
	*Packer
	owners   ownerNames
	items    []item
	problems []error
}

func (w *walker) walk(dir, prefix string) {
	children, err := os.ReadDir(dir)
	if err != nil {
		w.problems = append(w.problems, problem(dir, withoutPath(err)))
	}
	for _, child := range children {
		if child.Name() == ".git" {
			continue
		}
		file := filepath.Join(dir, child.Name())
		if err := w.visit(file, path.Join(prefix, child.Name())); err != nil {
			w.problems = append(w.problems, problem(file, withoutPath(err)))
		}
	}
}

func (w *walker) visit(file, name string) error {
	info, err := os.Lstat(file)
	if err != nil {
		return err
	}
	if slices.ContainsFunc(w.Exclude, func(other fs.FileInfo) bool { return os.SameFile(info, other) }) {
		return nil
	}
	it := item{Header: textar.Header{Name: name}, origin: file, info: info}
	if w.Owners {
		it.Owner, it.Group = w.owners.of(info)
	}
	switch info.Mode().Type() {
	case 0:
		it.Type, it.Mode, it.HasMode = textar.TypeFile, modeOf(file, info), true
		it.size, it.load = info.Size(), func() ([]byte, error) { return os.ReadFile(file) }
	case fs.ModeDir:
		it.Type, it.Mode, it.HasMode = textar.TypeDir, modeOf(file, info), true
	case fs.ModeSymlink:
		target, err := os.Readlink(file)
		if err != nil {
			return err
		}
		it.Type, it.Target = textar.TypeSymlink, filepath.ToSlash(target)
	default:
		return errors.New("a bundle cannot hold a device, FIFO or socket; remove it, and have a script make it")
	}
	w.items = append(w.items, it)
	if info.IsDir() {
		w.walk(file, name)
	}
	return nil
}
