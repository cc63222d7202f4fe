package archive

import "io/fs"

// StandardDir reports whether name is a directory that the operating system
// provides, and returns the mode that it usually has. An archive lists such a
// directory only on the way to its own files, with whatever mode and owner it
// had on the builder's disk. The name is relative to the root.
func StandardDir(name string) (usual fs.FileMode, ok bool) {
	switch name {
	case "tmp", "var/tmp", "dev/shm", "run/lock", "var/lock":
		return fs.ModeSticky | 0o777, true
	case "root", "etc/ssl/private":
		return 0o700, true
	case "etc/sudoers.d":
		return 0o750, true
	case "proc", "sys":
		return 0o555, true
	case "bin", "boot", "dev", "etc", "home", "lib", "lib32", "lib64", "media", "mnt", "opt", "run", "sbin", "srv", "usr", "var",
		"etc/apt", "etc/cron.d", "etc/default", "etc/opt", "etc/pam.d", "etc/profile.d", "etc/security", "etc/skel", "etc/ssh",
		"etc/ssh/sshd_config.d", "etc/ssl", "etc/ssl/certs", "etc/sysctl.d", "etc/systemd", "etc/systemd/network", "etc/systemd/system",
		"lib/systemd", "lib/systemd/system", "usr/lib/systemd", "usr/lib/systemd/system",
		"usr/bin", "usr/include", "usr/lib", "usr/lib32", "usr/lib64", "usr/libexec", "usr/sbin", "usr/share", "usr/src",
		"usr/share/doc", "usr/share/man", "usr/local", "usr/local/bin", "usr/local/etc", "usr/local/include", "usr/local/lib",
		"usr/local/libexec", "usr/local/sbin", "usr/local/share", "usr/local/share/man", "usr/local/src",
		"var/backups", "var/cache", "var/lib", "var/local", "var/log", "var/mail", "var/opt", "var/run", "var/spool":
		return 0o755, true
	}
	return 0, false
}
