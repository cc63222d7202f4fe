//go:build linux

package dispatch

import (
	"bytes"
	"context"
	"fmt"
	"io/fs"
	"regexp"
	"slices"

	"github.com/textaragent/textar-agent/internal/files/layout"
	"github.com/textaragent/textar-agent/internal/files/rootfs"
	"github.com/textaragent/textar-agent/internal/host/proc"
)

// selinuxOn reports whether the running system labels its files.
func (t *target) selinuxOn() bool {
	if !t.root.Live() {
		return false
	}
	_, err := fs.Stat(t.root.FS(), "sys/fs/selinux/enforce")
	return err == nil
}

// checkSELinux warns where new files would be left without their labels.
func (p *planner) checkSELinux() {
	if !slices.ContainsFunc(p.plan.Files, func(f PlannedFile) bool { return f.Op != Unchanged }) {
		return
	}
	if p.target.selinuxOn() {
		if _, found := proc.LookPath("restorecon", p.main.Executable); !found {
			p.found.warn(0, "", "SELinux is on and restorecon is missing, so the files keep the labels of their directories; install policycoreutils")
		}
	} else if config, err := fs.ReadFile(p.target.root.FS(), "etc/selinux/config"); err == nil && !p.target.root.Live() &&
		regexp.MustCompile(`(?m)^\s*SELINUX\s*=\s*"?(enforcing|permissive)`).Match(config) {
		p.found.warn(0, "", "the root uses SELinux, and files are labelled only on a running system; relabel it, or create /.autorelabel in it")
	}
}

// relabel gives what a batch wrote the labels that the system's policy has for it.
func (r *run) relabel(ctx context.Context, l *layout.Layout) error {
	if !r.target.selinuxOn() {
		return nil
	}
	if _, found := proc.LookPath("restorecon", proc.OnHost); !found {
		return nil // planning has warned of it
	}
	var names bytes.Buffer
	var first *origin
	for c := range l.Changes() {
		// Unchanged files too, which a run that was cut short may have written.
		if _, own := c.Xattrs["security.selinux"]; !own && c.Kind != rootfs.Absent && c.Kind != rootfs.Metadata {
			fmt.Fprintf(&names, "/%s\x00", c.Place.Path())
			first = originOf(c.File)
		}
	}
	if first == nil {
		return nil
	}
	e, err := r.executor(first, "label the files")
	if err == nil {
		err = e.exec(ctx, Command{Args: []string{"restorecon", "-0", "-f", "-"}, Place: OnHost, Stdin: Bytes(names.Bytes())})
	}
	if err != nil {
		return r.errorAt(0, "", fmt.Errorf("the files are written, but not labelled for SELinux: %w", err))
	}
	return nil
}
