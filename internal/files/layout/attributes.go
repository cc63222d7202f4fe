//go:build linux

package layout

import "io/fs"

// Attributes returns the permissions, owner and group of what a name leads to in
// the root, with none of the layout's files written.
func (l *Layout) Attributes(name string) (mode fs.FileMode, owner, group string, ok bool) {
	landing, err := l.tree.Resolve(name, true)
	if err != nil || !landing.Place.Exists {
		return 0, "", "", false
	}
	owner, group = l.AccountNames(landing.Place.UID, landing.Place.GID)
	return landing.Place.Mode.Perm(), owner, group, true
}
