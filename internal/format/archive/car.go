package archive

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/hex"
	"errors"
	"fmt"
	"hash"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/textaragent/textar-agent/internal/text/unixmode"
)

// isCar looks for a header with a size, since the format has no magic number.
func isCar(head []byte) bool {
	for line := range bytes.Lines(head) {
		key, _, ok := bytes.Cut(line, []byte(": "))
		if !ok || bytes.ContainsAny(key, " \x00") {
			return false
		}
		if string(key) == "size" {
			return true
		}
	}
	return false
}

// A carHeader holds the first value of each standard key that matters here.
type carHeader map[string]string

var carKeys = []string{ // sorted
	"align", "binary-metadata", "data-compression-algorithm", "data-hash", "data-hash-algorithm",
	"data-size", "file-name", "file-version", "is-lite", "posix-file-mode", "posix-group-id",
	"posix-group-name", "posix-modification-time", "posix-owner-id", "posix-owner-name", "size",
}

type carMember struct {
	Member
	version   int64
	versioned bool
}

// compare orders two members of the same name by their versions. A member with
// a version is newer than one without.
func (m carMember) compare(other carMember) int {
	switch {
	case m.versioned == other.versioned:
		return cmp.Compare(m.version, other.version)
	case m.versioned:
		return 1
	}
	return -1
}

func readCar(c *collector, data []byte) error {
	if len(data) == 0 {
		return errCutShort
	}
	var winners []carMember
	byName := map[string]int{}
	r := carReader{c: c, data: data}
	for previous := ""; r.pos < len(data); {
		h, err := r.header()
		name, named := h["file-name"]
		var m carMember
		if err == nil {
			m, err = r.member(h)
		}
		switch {
		case err != nil && named:
			return inMember(name, err)
		case err != nil:
			return afterMember(previous, err)
		case h["binary-metadata"] == "true":
			continue
		case !named:
			c.warn("a member with no file-name is left out")
			continue
		}
		previous = name
		key, err := cleanName(name, 0)
		if err != nil {
			return inMember(name, fmt.Errorf("its name %w", err))
		}
		if i, repeated := byName[key]; !repeated {
			byName[key] = len(winners)
			winners = append(winners, m)
		} else if order := m.compare(winners[i]); order > 0 {
			winners[i] = m
		} else if order == 0 {
			c.warn("member %s is repeated with no other file-version; the first one is used", quote(name))
		}
	}
	for _, m := range winners {
		if err := c.add(m.Member); err != nil {
			return err
		}
	}
	return nil
}

type carReader struct {
	c       *collector
	data    []byte
	pos     int
	origin  int   // where the current one of several joined archives began
	headers []int // where the latest headers began; a joined archive may start at any of them
}

func (r *carReader) header() (carHeader, error) {
	const remembered = 64 // keeps the cost linear
	r.headers = append(r.headers[max(0, len(r.headers)-remembered):], r.pos)
	h := carHeader{}
	for {
		line, _, ended := bytes.Cut(r.data[r.pos:], []byte("\n"))
		if !ended {
			return h, errCutShort
		}
		r.pos += len(line) + 1
		if len(line) == 0 {
			return h, nil
		}
		key, value, ok := bytes.Cut(line, []byte(": "))
		switch {
		case line[len(line)-1] == '\r' && (len(line) == 1 || string(key) == "size"):
			return nil, errors.New("the car header has CRLF line ends; carry the archive as base64")
		case !ok || len(key) == 0 || bytes.ContainsAny(key, " :") || bytes.IndexByte(line, 0) >= 0:
			return h, errors.New(`a car header has a line that is not "key: value"`)
		}
		if i, known := slices.BinarySearch(carKeys, string(key)); known {
			if _, repeated := h[carKeys[i]]; !repeated {
				h[carKeys[i]] = string(value)
			}
		}
	}
}

// number returns a key's value, or absent if the key is missing. A value below
// least is an error.
func (h carHeader) number(key string, least, absent int64) (int64, error) {
	text, ok := h[key]
	if !ok {
		return absent, nil
	}
	n, err := strconv.ParseInt(text, 10, 64)
	if err != nil || n < least {
		return 0, fmt.Errorf("%s is not a valid number", key)
	}
	return n, nil
}

func (r *carReader) member(h carHeader) (m carMember, err error) {
	if err := r.c.count(); err != nil {
		return m, err
	}
	if h["is-lite"] == "true" {
		return m, errors.New("it is a lite member, whose data is not in the archive; make a full archive")
	}
	stored, err := r.body(h)
	if err != nil || h["binary-metadata"] == "true" {
		return m, err
	}
	content, err := carContent(r.c, h, stored)
	if err != nil {
		return m, err
	}
	_, m.versioned = h["file-version"]
	if m.version, err = h.number("file-version", -1<<63, 0); err != nil {
		return m, err
	}
	m.Member, err = carAttributes(h, content)
	return m, err
}

// body takes the padding, the data and the padding after it.
func (r *carReader) body(h carHeader) ([]byte, error) {
	size, err := h.number("size", 0, -1)
	if err != nil {
		return nil, err
	} else if size < 0 {
		return nil, errors.New("the car header has no size")
	}
	align, err := h.number("align", 1, 1)
	if err != nil {
		return nil, err
	}
	if size > int64(len(r.data)-r.pos) {
		return nil, errCutShort
	}
	start, err := r.dataStart(int(size), align)
	if err != nil {
		return nil, err
	}
	end := start + int(size)
	// No header starts with a zero, so this padding needs no arithmetic, and
	// a writer that leaves it out does no harm.
	r.pos = len(r.data) - len(bytes.TrimLeft(r.data[end:], "\x00"))
	return r.data[start:end:end], nil
}

// dataStart finds the end of the newlines that align the data. They cannot
// just be skipped, since the data may begin with newlines of its own. Nor is
// the offset in the file enough: archives joined by cat keep the padding that
// they had, and nothing marks the join. So it takes the first origin that
// explains both paddings, and failing that, the first that is possible.
func (r *carReader) dataStart(size int, align int64) (int, error) {
	if align == 1 {
		return r.pos, nil
	}
	gap := func(from, to int) int64 { return (align - int64(to-from)%align) % align }
	newlines := len(r.data) - r.pos - len(bytes.TrimLeft(r.data[r.pos:], "\n"))
	// Whatever the origin, the data ends at or before last, and zeros follow.
	last := min(r.pos+newlines+size, len(r.data))
	next := len(r.data) - len(bytes.TrimLeft(r.data[last:], "\x00"))
	found, origin := -1, 0
	try := func(from int) (exact bool) {
		need := gap(from, r.pos)
		if need > int64(newlines) || r.pos+int(need)+size > len(r.data) {
			return false
		}
		start := r.pos + int(need)
		exact = int64(next-start-size) == gap(from, start+size) && (int(need) == newlines || allZero(r.data[start+size:last]))
		if exact || found < 0 && (int(need) == newlines || from == r.origin) {
			found, origin = start, from
		}
		return exact
	}
	if !try(r.origin) {
		for _, from := range slices.Backward(r.headers) {
			if try(from) {
				break
			}
		}
	}
	if found < 0 {
		return 0, errors.New("its padding does not match its alignment; the archive is cut short or damaged")
	}
	r.origin = origin
	return found, nil
}

var carHashes = map[string]func() hash.Hash{"": sha256.New, "SHA256": sha256.New, "SHA384": sha512.New384, "SHA512": sha512.New}

func carContent(c *collector, h carHeader, stored []byte) (pieces, error) {
	var open compression
	size := int64(unknownSize)
	switch strings.ToLower(h["data-compression-algorithm"]) {
	case "":
	case "application/gzip", "application/x-gzip":
		open = openGzip
		var err error
		if size, err = h.number("data-size", 0, unknownSize); err != nil {
			return nil, err
		}
	default:
		return nil, errors.New("its data-compression-algorithm is not supported; use application/gzip")
	}
	content, err := c.decompress(open, stored, size)
	want, hashed := h["data-hash"]
	if err != nil || !hashed {
		return content, err
	}
	newHash := carHashes[strings.ToUpper(strings.ReplaceAll(h["data-hash-algorithm"], "-", ""))]
	if newHash == nil {
		return nil, errors.New("its data-hash-algorithm is not supported; use SHA-256")
	}
	if !strings.EqualFold(want, hex.EncodeToString(content.sum(newHash()))) {
		return nil, errChecksum
	}
	return content, nil
}

// carKinds has the kind for the first letter of a mode.
var carKinds = map[string]Kind{"-": File, "d": Dir, "l": Symlink, "b": Special, "c": Special, "p": Special, "s": Special}

func carAttributes(h carHeader, content pieces) (m Member, err error) {
	m = Member{
		Name:  h["file-name"],
		Owner: cmp.Or(h["posix-owner-name"], h["posix-owner-id"]),
		Group: cmp.Or(h["posix-group-name"], h["posix-group-id"]),
	}
	if text, ok := h["posix-modification-time"]; ok {
		if m.ModTime, err = parseCarTime(text); err != nil {
			return m, err
		}
	}
	if text, ok := h["posix-file-mode"]; ok {
		letter := text[:min(1, len(text))]
		kind, known := carKinds[letter]
		bits, ok := unixmode.ParseListed(text[len(letter):])
		if !ok || !known {
			return m, errors.New("posix-file-mode is not in the form -rw-r--r--")
		}
		m.Kind, m.Mode, m.HasMode = kind, unixmode.FileMode(bits), true
	}
	return m.withBody(content)
}

func parseCarTime(text string) (time.Time, error) {
	// The second is what stat(1) prints. Each takes a fraction of a second.
	for _, layout := range []string{time.DateTime, time.DateTime + " -0700", time.RFC3339} {
		if t, err := time.Parse(layout, text); err == nil {
			return t, nil
		}
	}
	return time.Time{}, errors.New("posix-modification-time is not in the form 2006-01-02 15:04:05.000000000")
}
