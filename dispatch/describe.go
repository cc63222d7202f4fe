package dispatch

import (
	"fmt"
	"io/fs"

	"github.com/textaragent/textar-agent/internal/files/layout"
)

// typeName returns a [PlannedFile.Type].
func typeName(fileType fs.FileMode) string {
	switch fileType {
	case fs.ModeDir:
		return "directory"
	case fs.ModeSymlink:
		return "symlink"
	default:
		return "file"
	}
}

// octalMode returns a [PlannedFile.Mode].
func octalMode(mode fs.FileMode) string {
	special := 0
	for i, bit := range []fs.FileMode{fs.ModeSticky, fs.ModeSetgid, fs.ModeSetuid} {
		if mode&bit != 0 {
			special |= 1 << i
		}
	}
	return fmt.Sprintf("%o%03o", special, uint32(mode.Perm()))
}

// attributeNames returns a file's [PlannedFile.Attributes].
func attributeNames(f *layout.File) []string {
	names := f.XattrNames()
	if len(f.ACLPosix) > 0 {
		names = append(names, "aclposix1e")
	}
	if len(f.ACLNFSv4) > 0 {
		names = append(names, "aclnfsv4")
	}
	return names
}
