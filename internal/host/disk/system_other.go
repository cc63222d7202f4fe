//go:build !linux

package disk

import (
	"context"
	"errors"
	"io/fs"
	"os"
)

// Other systems have no sysfs, so a Machine finds no device and never gets as far as these.

func lookPath(string) (string, bool)         { return "", false }
func execute(context.Context, command) error { return errors.ErrUnsupported }
func tryLock(*os.File) bool                  { return false }
func deviceNumber(fs.FileInfo) string        { return "" }
func claimed(string) bool                    { return true }
func xfsSize(string) int64                   { return 0 }
func syncFilesystem(string) error            { return errors.ErrUnsupported }
