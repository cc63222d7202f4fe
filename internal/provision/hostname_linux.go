package provision

import "golang.org/x/sys/unix"

func setRunningHostname(name string) error { return unix.Sethostname([]byte(name)) }
