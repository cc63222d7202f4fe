package storage

import "golang.org/x/sys/unix"

// autoSwapSize is for the running system.
func autoSwapSize(dir string, most int64) int64 {
	var info unix.Sysinfo_t
	var space unix.Statfs_t
	_ = unix.Sysinfo(&info) // zeros give the least size
	_ = unix.Statfs(dir, &space)
	return suggestSwap(int64(info.Totalram)*int64(info.Unit), int64(space.Bavail)*int64(space.Bsize), most) //nolint:unconvert // the types differ by architecture
}
