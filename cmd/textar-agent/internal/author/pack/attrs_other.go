//go:build !unix

package pack

import (
	"io"
	"io/fs"
	"os"
)

// modeOf makes up a mode, as Windows has none that Linux could use: 0755 for
// directories, scripts and Linux programs, else 0644.
func modeOf(file string, info fs.FileInfo) fs.FileMode {
	if info.IsDir() {
		return 0o755
	}
	f, err := os.Open(file)
	if err != nil {
		return 0o644 // reading the content reports it
	}
	defer f.Close()
	var head [4]byte
	if _, err := io.ReadFull(f, head[:]); err == nil && (string(head[:2]) == "#!" || string(head[:]) == "\x7fELF") {
		return 0o755
	}
	return 0o644
}

// ownerNames finds no owners, since this system's mean nothing to Linux.
type ownerNames struct{}

func newOwnerNames() ownerNames { return ownerNames{} }

func (ownerNames) of(fs.FileInfo) (owner, group string) { return "", "" }

type fileID struct{}

// hardLinkID finds no hard links, which are rare on this system.
func hardLinkID(fs.FileInfo) (id fileID, linked bool) { return fileID{}, false }
