//go:build linux

package vmtest

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
)

// makeXFS writes a tree as an XFS filesystem into an image, with no mount.
func makeXFS(dir, image string, offset int64) error {
	var proto strings.Builder
	proto.WriteString("unused\n0 0\nd--755 0 0\n")
	if err := describeDir(&proto, dir); err != nil {
		return err
	}
	defer os.Remove(image + ".proto")
	if err := os.WriteFile(image+".proto", []byte(proto.String()), 0o644); err != nil {
		return err
	}
	defer os.Remove(image + ".fs")
	_, err := run("sh", "-ec", `truncate -s "$2" "$1.fs"; mkfs.xfs -q -L root -p "$1.proto" "$1.fs"
		dd if="$1.fs" of="$1" bs=1M seek="$3" oflag=seek_bytes conv=sparse,notrunc`,
		"sh", image, strconv.FormatInt(RootSize, 10), strconv.FormatInt(offset, 10))
	return err
}

// describeDir lists a directory in the form of mkfs.xfs's prototype file. That
// has no sticky bit and no names with spaces, and the guest boots without
// them, as it does without the tree's devices.
func describeDir(proto *strings.Builder, dir string) error {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	for _, e := range entries {
		path := filepath.Join(dir, e.Name())
		info, err := e.Info()
		if err != nil {
			return err
		}
		kind, known := map[fs.FileMode]string{0: "-", fs.ModeDir: "d", fs.ModeSymlink: "l"}[e.Type()]
		if !known || strings.Contains(e.Name(), " ") {
			continue
		}
		special := map[fs.FileMode]string{0: "--", fs.ModeSetuid: "u-", fs.ModeSetgid: "-g", fs.ModeSetuid | fs.ModeSetgid: "ug"}
		owner := info.Sys().(*syscall.Stat_t)
		fmt.Fprintf(proto, "%s %s%s%03o %d %d ", e.Name(), kind, special[info.Mode()&(fs.ModeSetuid|fs.ModeSetgid)], info.Mode().Perm(), owner.Uid, owner.Gid)
		switch kind {
		case "d":
			proto.WriteString("\n")
			err = describeDir(proto, path)
		case "l":
			path, err = os.Readlink(path)
			fallthrough
		default:
			proto.WriteString(path + "\n")
		}
		if err != nil {
			return err
		}
	}
	proto.WriteString("$\n")
	return nil
}
