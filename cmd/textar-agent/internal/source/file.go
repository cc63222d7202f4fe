//go:build linux

package source

import (
	"context"
	"errors"
	"fmt"
	"io/fs"

	"github.com/textaragent/textar-agent/policy"
)

// file is user-data in a file, with the machine's own id.
type file struct {
	label
	m         *Machine
	dir, name string
}

// bundleFiles are the places in an image where the source named file looks.
func bundleFiles() []string {
	return []string{"/etc/textar-agent/bundle.textar", "/boot/textar/bundle.textar", "/boot/firmware/bundle.textar"}
}

func findFiles(_ context.Context, s *search, _ policy.Source) []provider {
	var found []provider
	for _, name := range bundleFiles() {
		found = append(found, s.file(label{ref: "file " + name}, s.root(), name)...)
	}
	return found
}

// findListedFile finds {file: PATH}. Like every path in a policy, it is the host's.
func findListedFile(_ context.Context, s *search, spec policy.Source) []provider {
	return s.file(label{ref: "file " + spec.File}, "/", spec.File)
}

// file returns the source for name under dir, if there is such a file.
func (m *Machine) file(l label, dir, name string) []provider {
	if !existsIn(dir, name) {
		return nil
	}
	return []provider{file{l, m, dir, name}}
}

func (f file) InstanceID(context.Context) (string, error) { return f.m.Identity().OwnID(), nil }

func (f file) UserData(context.Context) ([]byte, error) {
	data, err := readIn(f.dir, f.name, f.m.MaxSize)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s is gone: %w", f.name, ErrNotPresent)
	}
	return orNone(data, err)
}
