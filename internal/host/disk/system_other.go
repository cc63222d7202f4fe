//go:build !linux

package disk

import (
	"errors"
	"io/fs"
	"os"
)

// Other systems have no sysfs, so a Machine finds no device and never gets as far as these.

func tryLock(*os.File) bool           { return false }
func deviceNumber(fs.FileInfo) string { return "" }
func claimed(string) bool             { return true }
func isPlainDir(fs.FileInfo) bool     { return true }
func xfsSize(string) int64            { return 0 }
func syncFilesystem(string) error     { return errors.ErrUnsupported }

func secretFile([]byte) (*os.File, error) { return nil, errors.ErrUnsupported }

// Mounts returns nothing, as only Linux has the list that it reads.
func Mounts(fs.FS) []MountInfo { return nil }
