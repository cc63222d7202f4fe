package policy

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
)

// File returns the absolute path of the policy file, or "" if there is none.
func (p *Policy) File() string { return p.file }

// Check returns the error that [Load] would give if the files were as two functions
// say, such as after a bundle has been applied. The first returns a file, and the second
// the sorted names in a directory. For what is not there, they return [fs.ErrNotExist].
func Check(path string, read func(path string) ([]byte, error), list func(dir string) ([]string, error)) error {
	l := newLoader(path)
	l.listDir = list
	l.readFile = func(path string) ([]byte, error) {
		data, err := read(path)
		if len(data) > maxFileSize {
			return nil, errFileTooLarge
		}
		return data, err
	}
	data, err := l.readFile(path)
	if err != nil {
		return fmt.Errorf("%s: the policy cannot be read: %w", path, cause(err))
	}
	l.read(path, data)
	l.readDropIns(filepath.Join(filepath.Dir(path), dropInDir))
	if _, err := l.finish(); err != nil {
		return err
	}
	data, err = l.readFile(path + rotationSuffix)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	_, err = parseStoredRotation(path+rotationSuffix, data, err)
	return err
}
