package pack

import (
	"errors"
	"io/fs"
	"os"
	"path"
	"path/filepath"

	"github.com/textaragent/textar-agent/internal/format/envelope"
	"github.com/textaragent/textar-agent/textar"
)

// ErrOutputIsInput is wrapped by the error for a directory that holds the
// output file, when that is something other than an earlier bundle.
var ErrOutputIsInput = errors.New("the output would overwrite this input; give -o another name")

// AddDir gathers what lies beneath dir, in the order of the names. It follows
// the directory's .textarattributes, and leaves out .git and editors' files.
func (p *Packer) AddDir(dir string) error {
	w := walker{tree: tree{Packer: p}, owners: newOwnerNames(), linked: map[fileID]bool{}}
	if err := w.loadRules(filepath.Join(dir, attributesFile)); err != nil {
		return err
	}
	w.walk(dir, "")
	if len(w.problems) > 0 {
		return joinProblems(w.problems)
	}
	return w.finish()
}

type walker struct {
	tree
	owners   ownerNames
	linked   map[fileID]bool // the files seen so far that have several names
	problems []error
}

func (w *walker) loadRules(file string) error {
	info, err := os.Stat(file)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return problem(file, withoutPath(err))
	case !info.Mode().IsRegular():
		return problem(file, errors.New("it is not a regular file"))
	case w.isOutput(info):
		return problem(file, ErrOutputIsInput)
	}
	data, err := os.ReadFile(file)
	if err != nil {
		return problem(file, withoutPath(err))
	}
	return w.readRules(file, data, modeOf(file, info))
}

func (w *walker) isOutput(info fs.FileInfo) bool {
	return w.Output != nil && info.Mode().IsRegular() && os.SameFile(info, w.Output)
}

func (w *walker) walk(dir, prefix string) {
	children, err := os.ReadDir(dir)
	if err != nil {
		w.problems = append(w.problems, problem(dir, withoutPath(err)))
	}
	for _, child := range children {
		file, name := filepath.Join(dir, child.Name()), path.Join(prefix, child.Name())
		if child.Name() == ".git" || w.leavesOut(name, file, child.IsDir()) {
			continue
		}
		if err := w.visit(file, name); err != nil {
			w.problems = append(w.problems, problem(file, withoutPath(err)))
		}
	}
}

func (w *walker) visit(file, name string) error {
	info, err := os.Lstat(file)
	if err != nil {
		return err
	}
	if w.isOutput(info) {
		return checkEarlierOutput(file, info)
	}
	entry := pendingEntry{Header: textar.Header{Name: name}, origin: file, info: info, inTree: true}
	if w.Owners {
		entry.Owner, entry.Group = w.owners.of(info)
	}
	switch info.Mode().Type() {
	case 0:
		entry.Type, entry.Mode, entry.HasMode = textar.TypeFile, modeOf(file, info), true
		entry.size, entry.load = info.Size(), func() ([]byte, error) { return os.ReadFile(file) }
		if id, linked := hardLinkID(info); linked {
			if w.linked[id] {
				w.warn(file, hardLinkWarning)
			}
			w.linked[id] = true
		}
	case fs.ModeDir:
		entry.Type, entry.Mode, entry.HasMode = textar.TypeDir, modeOf(file, info), true
	case fs.ModeSymlink:
		target, err := os.Readlink(file)
		if err != nil {
			return err
		}
		entry.Type, entry.Target = textar.TypeSymlink, filepath.ToSlash(target)
	default:
		return errors.New("a bundle cannot hold a device, FIFO or socket; remove it, and have a script make it")
	}
	w.pending = append(w.pending, entry)
	if info.IsDir() {
		w.walk(file, name)
	}
	return nil
}

const hardLinkWarning = "a bundle holds no hard links, so this becomes a copy"

// checkEarlierOutput lets the output lie in the tree only if it holds nothing
// that would be lost: it is a bundle, or the shell has just emptied it.
func checkEarlierOutput(file string, info fs.FileInfo) error {
	if info.Size() == 0 {
		return nil
	}
	data, err := os.ReadFile(file)
	if err == nil && envelope.Foreign(data, envelope.Options{MaxSize: max(MaxSize, info.Size())}) {
		return ErrOutputIsInput
	}
	return err
}
