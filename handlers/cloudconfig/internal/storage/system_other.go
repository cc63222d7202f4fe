//go:build !linux

package storage

// Elsewhere than on Linux a document is only checked, so no action runs.

func autoSwapSize(string, int64) int64 { return 0 }
