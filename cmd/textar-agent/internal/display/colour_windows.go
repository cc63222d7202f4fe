package display

import (
	"os"

	"golang.org/x/sys/windows"
)

// enableColour reports whether a terminal reads escape sequences. Windows' own
// console prints them as text until it is asked not to.
func enableColour(f *os.File) bool {
	var mode uint32
	console := windows.Handle(f.Fd())
	return windows.GetConsoleMode(console, &mode) == nil &&
		windows.SetConsoleMode(console, mode|windows.ENABLE_VIRTUAL_TERMINAL_PROCESSING) == nil
}
