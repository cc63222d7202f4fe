package metastore

import (
	"bytes"
	"errors"
	"io/fs"
	"iter"
	"net/url"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/text/savedtext"
	"github.com/textaragent/textar-agent/internal/text/unixmode"
)

const (
	signature = "MeTaSt00r3"
	// An editor may leave these at the end of a line. As data they are always
	// encoded. A tab is not among them: it may come before an empty value.
	lineEnd = " \r\n"
	maxLine = 1 << 20
)

// readRecords checks the header, and returns the records of either version, each
// with its own error. A record's Path is as written, and its Line is 0 in a binary file.
func readRecords(data []byte) (iter.Seq2[dispatch.File, error], error) {
	if body, ok := bytes.CutPrefix(data, []byte(binaryHeader)); ok {
		return binaryRecords(body), nil
	}
	first, body, _ := strings.Cut(string(savedtext.UTF8(data)), "\n")
	version, ok := strings.CutPrefix(strings.TrimRight(first, lineEnd+"\t"), signature)
	switch {
	case !ok:
		return nil, errors.New("not a metastore file, which starts with " + signature + "; make one with metastore -s")
	case strings.HasPrefix(version, "\x00"):
		return nil, errCutShort
	case version != "00000001":
		return nil, errors.New("unknown metastore version; only the binary version 0 and the text version 1 are read")
	}
	return textRecords(body), nil
}

// textRecords yields a record for each line that is not blank.
func textRecords(body string) iter.Seq2[dispatch.File, error] {
	return func(yield func(dispatch.File, error) bool) {
		number := 1
		for line := range strings.Lines(body) {
			number++
			if strings.TrimSpace(line) == "" {
				continue
			}
			f, err := parseRecord(strings.TrimRight(line, lineEnd))
			f.Line = number
			if !yield(f, err) {
				return
			}
		}
	}
}

// parseRecord reads one line. The Path is as written, and is set as soon as it
// is known, so that an error can name it.
func parseRecord(line string) (f dispatch.File, err error) {
	const fixed = 5
	if len(line) > maxLine {
		return f, errors.New("the line is longer than 1 MiB")
	}
	fields := strings.Split(line, "\t")
	if len(fields) < fixed {
		return f, errors.New("a line needs a path, owner, group, mode and time, with tabs between them")
	}
	for i, field := range fields {
		raw := strings.ContainsFunc(field, func(r rune) bool { return r <= ' ' || r == 0x7f })
		if fields[i], err = url.PathUnescape(field); raw || err != nil {
			return f, errors.New("a space, control character or % is not encoded; write it as %20 or %25")
		}
		f.Path = fields[0]
	}
	if err := checkPath(f.Path); err != nil {
		return f, err
	}
	f.Kind, f.Owner, f.Group = dispatch.Metadata, fields[1], fields[2]
	if mode, err := strconv.ParseUint(fields[3], 8, 16); err != nil || !setMode(&f, mode) {
		return f, errors.New("the mode is not an octal file type and permissions, such as 100644")
	}
	if f.ModTime, err = time.Parse(time.RFC3339Nano, fields[4]); err != nil {
		return f, errors.New("the time is not in the form 2006-01-02T15:04:05.000000000Z")
	}
	xattrs := fields[fixed:]
	if len(xattrs)%2 == 1 && xattrs[len(xattrs)-1] != "" {
		return f, errors.New("an extended attribute has no value; an empty one still needs its tab")
	}
	for ; len(xattrs) >= 2 && err == nil; xattrs = xattrs[2:] {
		err = addXattr(&f, xattrs[0], xattrs[1])
	}
	return f, err
}

func checkPath(name string) error {
	if name == "" || !utf8.ValidString(name) || strings.Contains(name, "\x00") {
		return errors.New("the path is empty or is not UTF-8 text")
	}
	return nil
}

// setMode takes a Unix st_mode, and reports whether its file type is a real one.
func setMode(f *dispatch.File, mode uint64) (known bool) {
	f.Expect, known = unixmode.Type(uint32(mode))
	if f.Expect != fs.ModeSymlink { // a link has no mode of its own
		f.Mode, f.HasMode = unixmode.FileMode(uint32(mode)), true
	}
	return known
}

func addXattr(f *dispatch.File, name, value string) error {
	if _, repeated := f.Xattrs[name]; repeated || name == "" {
		return errors.New("an extended attribute is repeated or has no name")
	}
	if f.Xattrs == nil {
		f.Xattrs = map[string]string{}
	}
	f.Xattrs[name] = value
	return nil
}
