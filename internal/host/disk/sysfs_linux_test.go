package disk

import (
	"slices"
	"strings"
	"testing"
	"testing/fstest"
)

func TestMountsSurviveALineThatCannotBeRead(t *testing.T) {
	root := fstest.MapFS{"proc/self/mountinfo": {Data: []byte(
		"1 0 0:30 / /layers rw - overlay overlay lowerdir=" + strings.Repeat("x", 1<<17) + "\n" +
			`2 1 254:1 /sub /my\040data ro,noatime shared:1 - ext4 /dev/vdb rw` + "\n")}}
	want := MountInfo{Device: "254:1", Source: "/dev/vdb", Root: "/sub", Dir: "/my data", Type: "ext4", ReadOnly: true}
	if got := Mounts(root); !slices.Contains(got, want) {
		t.Errorf("got %+v", got)
	}
	if !IsMountPoint(root, "/my data") || IsMountPoint(root, "/sub") || IsMountPoint(fstest.MapFS{}, "/") {
		t.Error("only the directory that a mount is at is a mount point")
	}
}
