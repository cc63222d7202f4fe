package sshd

import "io/fs"

// Running reports whether systemd has started a unit, such as ssh.service, on the
// running system. It starts no process: systemd keeps a link for each such unit.
func Running(root fs.FS, unit string) bool {
	_, err := fs.Lstat(root, "run/systemd/units/invocation:"+unit)
	return err == nil
}

// SocketEnabled reports whether ssh.socket is set to listen on sshd's behalf.
func SocketEnabled(root fs.FS) bool {
	_, err := fs.Lstat(root, "etc/systemd/system/sockets.target.wants/ssh.socket")
	return err == nil
}
