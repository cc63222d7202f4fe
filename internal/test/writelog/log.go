// Package writelog reads the log of a disk's writes that QEMU's blklogwrites
// driver keeps, and rebuilds what a power cut could have left on that disk.
package writelog

import (
	"encoding/binary"
	"fmt"
	"io"
)

// The log is in the format of Linux's dm-log-writes. Its first sector is a
// superblock. Each entry is a sector that holds a header, and then its data.
const (
	magic      = 0x6a736677736872
	version    = 1
	sectorSize = 512
	flushFlag  = 1
)

type superblock struct {
	Magic, Version, Entries uint64
	SectorSize              uint32
}

type header struct{ Sector, Sectors, Flags uint64 }

// blockSize is the most that a disk is trusted to write in one piece.
const blockSize = 4096

// A Write changes one aligned block of 4 KiB, or a part of one.
type Write struct {
	Offset int64
	Data   []byte
}

// An Epoch is the writes from one flush to the next, in the order they finished.
type Epoch []Write

// A Reader follows a log, which may still be growing.
type Reader struct {
	log     io.ReaderAt
	entries uint64 // how many have been read
	offset  int64  // of the next one
}

// NewReader returns a reader at the start of a log.
func NewReader(log io.ReaderAt) *Reader { return &Reader{log: log, offset: sectorSize} }

// Read returns the epochs that have ended since the last call, less the empty ones.
func (r *Reader) Read() ([]Epoch, error) {
	var super superblock
	if err := r.decode(0, &super); err != nil {
		return nil, fmt.Errorf("read the log's superblock: %w", err)
	}
	if super.Magic != magic || super.Version != version || super.SectorSize != sectorSize {
		return nil, fmt.Errorf("not a write log of version %d with sectors of %d bytes", version, sectorSize)
	}
	var epochs []Epoch
	var open Epoch
	for entries, offset := r.entries, r.offset; entries < super.Entries; {
		var h header
		if err := r.decode(offset, &h); err != nil {
			return nil, fmt.Errorf("read entry %d of the log: %w", entries, err)
		}
		data := make([]byte, h.Sectors*sectorSize)
		if h.Flags&^flushFlag != 0 {
			return nil, fmt.Errorf("entry %d of the log is neither a write nor a flush: its flags are %#x", entries, h.Flags)
		}
		if n, err := r.log.ReadAt(data, offset+sectorSize); n < len(data) {
			return nil, fmt.Errorf("read the data of entry %d of the log: %w", entries, err)
		}
		entries, offset = entries+1, offset+sectorSize+int64(len(data))
		open = append(open, split(int64(h.Sector)*sectorSize, data)...)
		if h.Flags == flushFlag {
			if len(open) > 0 {
				epochs = append(epochs, open)
			}
			open, r.entries, r.offset = nil, entries, offset
		}
	}
	return epochs, nil
}

func (r *Reader) decode(offset int64, into any) error {
	return binary.Read(io.NewSectionReader(r.log, offset, sectorSize), binary.LittleEndian, into)
}

// split cuts a request at the edges of blocks, where a power cut may tear it.
func split(offset int64, data []byte) (writes []Write) {
	for len(data) > 0 {
		n := min(len(data), int(blockSize-offset%blockSize))
		writes = append(writes, Write{offset, data[:n]})
		offset, data = offset+int64(n), data[n:]
	}
	return writes
}
