package cloudconfig

import "golang.org/x/sys/unix"

func setHostname(name string) error { return unix.Sethostname([]byte(name)) }

// autoSwapSize is for the running system.
func autoSwapSize(dir string, most int64) int64 {
	var info unix.Sysinfo_t
	var disk unix.Statfs_t
	_ = unix.Sysinfo(&info) // zeros give the least size
	_ = unix.Statfs(dir, &disk)
	return suggestSwap(int64(info.Totalram)*int64(info.Unit), int64(disk.Bavail)*int64(disk.Bsize), most) //nolint:unconvert // the types differ by architecture
}
