//go:build !windows

package display

import "os"

func enableColour(*os.File) bool { return true }
