//go:build !linux

package provision

import "errors"

func setRunningHostname(string) error { return errors.ErrUnsupported }
