package module

import (
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
)

// notes holds what a module tells those of other families.
type notes struct {
	// Software is complete before the first module plans.
	Software PackageList
	// Homes holds the home directories of the document's users.
	Homes []string
	// FileOwners holds the users who must exist for the sake of write_files.
	FileOwners map[string]bool
}

// A Package is a package to install, and the place that asks for it.
type Package struct {
	At            document.Value
	Name, Version string
}

// A PackageList holds the packages that are about to be installed.
type PackageList []Package

// Add has a package installed on behalf of v.
func (l *PackageList) Add(v document.Value, name string) { *l = append(*l, Package{At: v, Name: name}) }

// Lists reports whether a package is in the list, in any version.
func (l *PackageList) Lists(name string) bool {
	return slices.ContainsFunc(*l, func(p Package) bool { return p.Name == name || strings.HasPrefix(p.Name, name+"=") })
}
