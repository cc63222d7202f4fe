//go:build !linux

package cloudconfig

import "errors"

// Elsewhere than on Linux a document is only checked, so no action runs.

func setHostname(string) error { return errors.ErrUnsupported }

func autoSwapSize(string, int64) int64 { return 0 }
