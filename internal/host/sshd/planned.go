package sshd

import (
	"io/fs"
	"slices"
)

// A Plan knows the files that are about to be written to a root.
type Plan interface {
	// ReadFile returns a file as it will be, whether it is planned or not.
	ReadFile(name string) ([]byte, error)
	// Planned returns the planned paths that match a pattern.
	Planned(pattern string) []string
}

// PlannedFiles shows a root as it will be once a plan is carried out.
func PlannedFiles(root fs.FS, plan Plan) Files { return plannedFiles{plan, root} }

type plannedFiles struct {
	Plan
	root fs.FS
}

func (f plannedFiles) Glob(pattern string) []string {
	names, _ := fs.Glob(f.root, pattern) // a bad pattern matches nothing
	names = append(names, f.Planned(pattern)...)
	slices.Sort(names)
	return slices.Compact(names)
}
