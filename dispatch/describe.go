package dispatch

import (
	"fmt"
	"io/fs"

	"github.com/textaragent/textar-agent/internal/files/layout"
	"github.com/textaragent/textar-agent/internal/text/unixmode"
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
func octalMode(mode fs.FileMode) string { return fmt.Sprintf("%04o", unixmode.Bits(mode)) }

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
