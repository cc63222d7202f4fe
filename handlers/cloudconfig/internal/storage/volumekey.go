package storage

import (
	"io/fs"
	"path"
	"strings"
)

// IsVolumeKey reports whether systemd opens an encrypted volume with a file of the root.
func IsVolumeKey(root fs.FS, name string) bool {
	crypttab, _ := fs.ReadFile(root, "etc/crypttab") // with none, no volume has a key
	for line := range strings.Lines(string(crypttab)) {
		if fields := strings.Fields(line); len(fields) > 2 && path.Clean(fields[2]) == "/"+name {
			return true
		}
	}
	return path.Dir(name) == "etc/cryptsetup-keys.d"
}
