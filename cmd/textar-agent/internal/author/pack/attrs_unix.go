//go:build unix

package pack

import (
	"io/fs"
	"os/user"
	"strconv"
	"syscall"
)

func modeOf(_ string, info fs.FileInfo) fs.FileMode { return info.Mode() & modeBits }

// ownerNames remembers look-ups, each of which may read the user database.
type ownerNames struct{ users, groups map[uint32]string }

func newOwnerNames() ownerNames {
	// The name of group 0 differs between systems; on Linux it is root.
	return ownerNames{map[uint32]string{0: "root"}, map[uint32]string{0: "root"}}
}

// of returns a file's owner and group: names where they have them, else numbers.
func (n ownerNames) of(info fs.FileInfo) (owner, group string) {
	st, ok := info.Sys().(*syscall.Stat_t)
	if !ok {
		return "", ""
	}
	if n.users[st.Uid] == "" {
		n.users[st.Uid] = strconv.FormatUint(uint64(st.Uid), 10)
		if u, err := user.LookupId(n.users[st.Uid]); err == nil {
			n.users[st.Uid] = u.Username
		}
	}
	if n.groups[st.Gid] == "" {
		n.groups[st.Gid] = strconv.FormatUint(uint64(st.Gid), 10)
		if g, err := user.LookupGroupId(n.groups[st.Gid]); err == nil {
			n.groups[st.Gid] = g.Name
		}
	}
	return n.users[st.Uid], n.groups[st.Gid]
}

type fileID struct{ device, inode uint64 }

// hardLinkID identifies a file, and reports whether it has more than one name.
func hardLinkID(info fs.FileInfo) (id fileID, linked bool) {
	st, ok := info.Sys().(*syscall.Stat_t)
	if !ok {
		return fileID{}, false
	}
	return fileID{uint64(st.Dev), st.Ino}, st.Nlink > 1 //nolint:unconvert // Dev is narrower on macOS.
}
