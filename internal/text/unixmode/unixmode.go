// Package unixmode converts between [fs.FileMode] and the forms in which Unix
// writes a mode.
package unixmode

import "io/fs"

// The bits above the permissions, as Unix numbers them.
const (
	Setuid = 0o4000
	Setgid = 0o2000
	Sticky = 0o1000
)

// FileMode converts the permission, set-id and sticky bits of a st_mode.
func FileMode(bits uint32) fs.FileMode {
	mode := fs.FileMode(bits).Perm()
	for i, special := range [...]fs.FileMode{fs.ModeSticky, fs.ModeSetgid, fs.ModeSetuid} {
		if bits&(Sticky<<i) != 0 {
			mode |= special
		}
	}
	return mode
}

// Bits is the inverse of [FileMode].
func Bits(mode fs.FileMode) uint32 {
	bits := uint32(mode.Perm())
	for _, special := range [...]uint32{Sticky, Setgid, Setuid} {
		if mode&FileMode(special) != 0 {
			bits |= special
		}
	}
	return bits
}

var types = map[uint32]fs.FileMode{
	0o01: fs.ModeNamedPipe, 0o02: fs.ModeDevice | fs.ModeCharDevice, 0o04: fs.ModeDir,
	0o06: fs.ModeDevice, 0o10: 0, 0o12: fs.ModeSymlink, 0o14: fs.ModeSocket,
}

// Type converts the type bits of a st_mode, and reports whether they name a type.
func Type(bits uint32) (fs.FileMode, bool) {
	mode, known := types[bits>>12]
	return mode, known
}

// ParseListed reads the nine letters that ls -l prints after the type, such as "rwsr-xr-x".
func ParseListed(text string) (bits uint32, ok bool) {
	if len(text) != 9 {
		return 0, false
	}
	for i, letter := range []byte(text) {
		bit, special := uint32(0o400)>>i, uint32(Setuid)>>(i/3)
		switch {
		case letter == '-':
		case letter == "rwx"[i%3]:
			bits |= bit
		case i%3 == 2 && letter == "sst"[i/3]:
			bits |= bit | special
		case i%3 == 2 && letter == "SST"[i/3]:
			bits |= special
		default:
			return 0, false
		}
	}
	return bits, true
}
