package textar

import (
	"errors"
	"io/fs"
	"strconv"
	"strings"

	"github.com/textaragent/textar-agent/internal/text/unixmode"
)

// parseMode reads the value of "aclunix".
func parseMode(v value) (fs.FileMode, error) {
	if v.isNumber() {
		return 0, errors.New(`"aclunix" is a JSON number, which is decimal, so 644 would mean the octal mode 1204; write it as a string, as in "0644"`)
	}
	s, _ := v.asString()
	for _, parse := range [...]func(string) (uint32, bool){octalMode, listedMode, symbolicMode} {
		if bits, ok := parse(s); ok {
			return unixmode.FileMode(bits), nil
		}
	}
	return 0, errors.New(`"aclunix" is not a mode; write it as "0640", "rw-r-----" or "u=rw,g=r,o="`)
}

func octalMode(s string) (uint32, bool) {
	n, err := strconv.ParseUint(s, 8, 12)
	return uint32(n), err == nil && len(s) >= 3
}

// listedMode reads a mode as ls -l prints it.
func listedMode(s string) (uint32, bool) {
	if len(s) == 10 && strings.IndexByte("-dl", s[0]) >= 0 {
		s = s[1:]
	}
	return unixmode.ParseListed(s)
}

// symbolicMode reads chmod's "=" clauses. A class that none names gets nothing.
func symbolicMode(s string) (uint32, bool) {
	const setuid, setgid, sticky = unixmode.Setuid, unixmode.Setgid, unixmode.Sticky
	var bits uint32
	for clause := range strings.SplitSeq(s, ",") {
		classes, rights, found := strings.Cut(clause, "=")
		who, whoOK := letterBits(classes, "ugoa", []uint32{setuid | 0o700, setgid | 0o070, sticky | 0o007, 0o7777})
		what, whatOK := letterBits(rights, "rwxst", []uint32{0o444, 0o222, 0o111, setuid | setgid, sticky})
		if !found || !whoOK || !whatOK || who == 0 {
			return 0, false
		}
		bits = bits&^who | who&what
	}
	return bits, true
}

func letterBits(s, letters string, values []uint32) (uint32, bool) {
	var bits uint32
	for _, r := range s {
		i := strings.IndexRune(letters, r)
		if i < 0 {
			return 0, false
		}
		bits |= values[i]
	}
	return bits, true
}
