// Package provision plans what both a cloud-config and the policy can ask for:
// a host name, accounts, sudo rules, SSH keys, host keys and growing a disk.
//
// Its functions look at a [Root] and return files and actions. They change
// nothing, and leave it to the caller to warn and to refuse.
package provision

import (
	"errors"
	"io"
	"io/fs"
	"maps"
	"slices"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/host/sshd"
)

// A Root is the target root as it will be once the files planned so far are written.
type Root struct {
	// Now is the root as it is, with none of the planned files.
	Now fs.FS
	// Live is set when the root is the running system.
	Live bool
	// Imagined is set when a bundle is only checked. The root then stands for an
	// empty running system that has every program.
	Imagined bool
	// LaterBoot is set when an earlier boot has written the bundle's files.
	LaterBoot bool
	Distro    Distro

	req *dispatch.Request
	// added indexes the caller's own files, which the request cannot see yet.
	added map[string][]dispatch.File
	// sshd is read when it is first needed.
	sshd *sshd.Config
}

// NewRoot returns the root that a request is to be planned for.
func NewRoot(req *dispatch.Request) *Root {
	r := &Root{Now: req.Root, Live: req.Live || req.NoRoot, Imagined: req.NoRoot, LaterBoot: req.LaterBoot, req: req, added: map[string][]dispatch.File{}}
	r.Distro = readDistro(r)
	return r
}

// Recall is [dispatch.Request.Recall].
func (r *Root) Recall(name string) (value string, complete bool) { return r.req.Recall(name) }

// Add shows a file that the caller has planned to the other methods.
func (r *Root) Add(f dispatch.File) { r.added[f.Path] = append(r.added[f.Path], f) }

// Added returns the paths that were given to [Root.Add], sorted.
func (r *Root) Added() []string { return slices.Sorted(maps.Keys(r.added)) }

// IsAdded reports whether a path was given to [Root.Add].
func (r *Root) IsAdded(name string) bool { return len(r.added[name]) > 0 }

// Planned returns the paths that match a pattern among those that the request
// has planned. It leaves out those given to [Root.Add].
func (r *Root) Planned(pattern string) []string { return r.req.Planned(pattern) }

// Read returns a file's text. One that cannot be read counts as empty.
func (r *Root) Read(name string) string {
	data, _ := r.req.ReadFile(name)
	for _, f := range r.added[name] {
		switch {
		case f.Edit != nil:
			data, _ = f.Edit(data)
		case f.Content != nil:
			data, _ = io.ReadAll(f.Content.Open())
		default:
			data = nil
		}
	}
	return string(data)
}

// Exists reports whether a path is in the root or is planned.
func (r *Root) Exists(name string) bool {
	if files := r.added[name]; len(files) > 0 {
		return files[len(files)-1].Kind != dispatch.Absent
	}
	if Present(r.Now, name) {
		return true
	}
	_, err := r.req.ReadFile(name)
	return err == nil
}

// Has reports whether the root has a program.
func (r *Root) Has(program string) bool {
	_, ok := r.req.LookPath(program)
	return ok || r.Imagined
}

// BootedWithSystemd reports whether systemctl reaches a service manager.
func (r *Root) BootedWithSystemd() bool {
	return r.Imagined || r.Live && Present(r.Now, "run/systemd/system") && r.Has("systemctl")
}

// EditedFile returns a change to a text file. The mode is for a file that is new.
func (r *Root) EditedFile(name string, mode fs.FileMode, change func(old string) string) dispatch.File {
	f := dispatch.File{Path: name, Edit: func(old []byte) ([]byte, error) { return []byte(change(string(old))), nil }}
	if !r.Exists(name) {
		f.Mode, f.HasMode = mode, true
	}
	return f
}

// WholeFile returns a file that a later entry may set again.
func WholeFile(name string, mode fs.FileMode, content string) dispatch.File {
	return dispatch.File{Path: name, Content: dispatch.Bytes(content), Mode: mode, HasMode: true, Override: true}
}

// SecretFile returns a [WholeFile] that only root may read, and that no plan shows.
func SecretFile(name, content string) dispatch.File {
	return dispatch.File{Path: name, Content: dispatch.Bytes(content), Mode: 0o600, HasMode: true, Override: true, Secret: true}
}

// Present reports whether a path exists, or may exist where it cannot be seen.
func Present(root fs.FS, name string) bool {
	_, err := fs.Stat(root, name)
	return err == nil || errors.Is(err, fs.ErrPermission)
}
