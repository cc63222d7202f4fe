//go:build linux

package seed

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/provider"
)

// This file reads the plain ISO 9660 images with Rock Ridge names that seeds come on
// (ECMA-119, IEEE P1282). That saves loading a kernel module, and a mount for each file.

// errNeedsMount is for any other image, a damaged one included, which is left to the kernel.
var errNeedsMount = errors.New("the image has to be mounted")

const (
	isoSector = 2048
	// isoMaxDir bounds what is read of a directory.
	isoMaxDir = 1 << 20
)

// An isoRecord is a directory's entry for a file. It has at least isoRecordHead bytes.
type isoRecord []byte

const isoRecordHead = 34

func (r isoRecord) offset() int64 { return int64(binary.LittleEndian.Uint32(r[2:])) * isoSector }
func (r isoRecord) size() int64   { return int64(binary.LittleEndian.Uint32(r[10:])) }
func (r isoRecord) isDir() bool   { return r[25]&2 != 0 }

// isDots reports whether the record is for "." or "..".
func (r isoRecord) isDots() bool { return r[32] == 1 && r[33] <= 1 }

// name returns the Rock Ridge name of a plain file or directory that is stored in one piece.
func (r isoRecord) name() (name string, plain bool) {
	const directoryFlag = 2
	extensions := 33 + (int(r[32]) | 1) // after the ISO 9660 name, at an even offset
	if r[1] != 0 || r[25]&^directoryFlag != 0 || r[26] != 0 || extensions > len(r) {
		return "", false
	}
	for rest := r[extensions:]; len(rest) >= 4; rest = rest[rest[2]:] {
		if rest[2] < 4 || int(rest[2]) > len(rest) {
			return "", false
		}
		switch field := rest[:rest[2]]; string(field[:2]) {
		case "RR", "PX", "TF": // flags, the mode and the times
		case "NM":
			if len(field) < 6 || field[4] != 0 {
				return "", false
			}
			name = string(field[5:])
		default: // such as a link, compression, or more fields elsewhere
			return "", false
		}
	}
	return name, name != ""
}

func readISOFile(device, name string, limit int64) ([]byte, error) {
	f, err := os.OpenFile(device, os.O_RDONLY|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil, errNeedsMount
	}
	defer f.Close()
	return readISO(f, name, limit)
}

func readISO(image io.ReaderAt, name string, limit int64) ([]byte, error) {
	const blockSize, rootRecord = 128, 156
	primary := readAt(image, 16*isoSector, rootRecord+isoRecordHead)
	if primary == nil || string(primary[:6]) != "\x01CD001" || binary.LittleEndian.Uint16(primary[blockSize:]) != isoSector {
		return nil, errNeedsMount
	}
	record := isoRecord(primary[rootRecord:])
	for part := range strings.SplitSeq(strings.Trim(name, "/"), "/") {
		entries, err := readISODir(image, record)
		if err != nil {
			return nil, err
		}
		record = entries[part]
		if record == nil {
			return nil, &fs.PathError{Op: "open", Path: name, Err: fs.ErrNotExist}
		}
	}
	if record.isDir() {
		return nil, fmt.Errorf("%s is not a regular file", name)
	}
	// The size is not believed until the last byte can be read, as it decides how much memory is taken.
	if record.size() > 0 && readAt(image, record.offset()+record.size()-1, 1) == nil {
		return nil, errNeedsMount
	}
	data, err := provider.ReadAtMost(io.NewSectionReader(image, record.offset(), record.size()), record.size(), limit)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return data, nil
}

// readISODir returns a directory's records by name.
func readISODir(image io.ReaderAt, dir isoRecord) (map[string]isoRecord, error) {
	if !dir.isDir() || dir.size() == 0 || dir.size() > isoMaxDir {
		return nil, errNeedsMount
	}
	data := readAt(image, dir.offset(), int(dir.size()))
	if data == nil {
		return nil, errNeedsMount
	}
	entries := map[string]isoRecord{}
	for at := 0; at < len(data); {
		length := int(data[at])
		if length == 0 { // no record crosses into the next sector
			at = (at/isoSector + 1) * isoSector
			continue
		}
		if length < isoRecordHead || at+length > len(data) {
			return nil, errNeedsMount
		}
		record := isoRecord(data[at : at+length])
		at += length
		if record.isDots() {
			continue
		}
		name, plain := record.name()
		if !plain || entries[name] != nil {
			return nil, errNeedsMount
		}
		entries[name] = record
	}
	return entries, nil
}
