package archive

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
)

const (
	cimaMagic       = "\xbe\xf6\xfc"
	cimaItemMagic   = "\xdc\xac\xa9\xdc"
	cimaFooterMagic = "\xb6\xee\xe9\xcf"
	cimaSentinel    = cimaItemMagic + "\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00"
)

// cimaFlags is the archive's feature flags.
type cimaFlags byte

const (
	cimaDeflate   cimaFlags = 0x01
	cimaStreaming cimaFlags = 0x04
	cimaIndex     cimaFlags = 0x08
	cimaCRC32     cimaFlags = 0x10
	cimaSHA256    cimaFlags = 0x20
	cimaReserved  cimaFlags = 0xc2
)

var errIndexDiffers = errors.New("the index does not agree with the data; the archive is damaged")

func isCimabafiaw(head []byte) bool { return bytes.HasPrefix(head, []byte(cimaMagic)) }

// sums returns the checksums field for the content.
func (f cimaFlags) sums(content pieces) []byte {
	var sums []byte
	if f&cimaCRC32 != 0 {
		sums = binary.LittleEndian.AppendUint32(sums, content.crc32())
	}
	if f&cimaSHA256 != 0 {
		sums = append(sums, content.sum(sha256.New())...)
	}
	return sums
}

// A cimaItem is what the data and the index both say of an item.
type cimaItem struct {
	name, metadata, sums string
	size                 uint64
}

type cimaIndexItem struct {
	cimaItem
	previousStream uint64
}

type cimaReader struct {
	c        *collector
	flags    cimaFlags
	sumsSize uint64
	metadata string // the archive's own metadata, as the index gives it
	index    []cimaIndexItem
}

func readCimabafiaw(c *collector, data []byte) error {
	if !isCimabafiaw(data) || len(data) == len(cimaMagic) {
		return errors.New("not a cimabafiaw archive")
	}
	r := cimaReader{c: c, flags: cimaFlags(data[len(cimaMagic)])}
	r.sumsSize = uint64(len(r.flags.sums(nil)))
	region := data[len(cimaMagic)+1:]
	switch {
	case r.flags&cimaReserved != 0:
		return errors.New("it uses a reserved feature flag or compression method, which is not supported")
	case r.flags&(cimaStreaming|cimaIndex) == 0:
		return errors.New("its flags enable neither streaming nor an index")
	case r.flags&cimaIndex != 0:
		var err error
		if region, err = r.readIndex(region); err != nil {
			return err
		}
	}
	return r.readData(region)
}

// readIndex reads the footer and the index, and returns the data region.
func (r *cimaReader) readIndex(data []byte) ([]byte, error) {
	footerStart := len(data) - int(r.sumsSize) - 8 - len(cimaFooterMagic)
	if footerStart < 0 || !bytes.HasSuffix(data, []byte(cimaFooterMagic)) {
		return nil, errCutShort
	}
	footer, regions := cursor{rest: data[footerStart:]}, cursor{rest: data[:footerStart]}
	sums := footer.take(r.sumsSize)
	region := regions.take(footer.littleEndian(8))
	if regions.err != nil {
		return nil, errIndexDiffers
	}
	s := r.open(regions.rest)
	var seen pieces
	if r.sumsSize > 0 {
		s.seen = &seen
	}
	r.metadata = s.text(s.number(2))
	for s.more() {
		if err := r.c.count(); err != nil {
			return nil, err
		}
		itemSums, previousStream := s.text(r.sumsSize), s.number(8)
		item := s.itemHeader()
		item.sums = itemSums
		r.index = append(r.index, cimaIndexItem{item, previousStream})
	}
	switch {
	case s.err != nil:
		return nil, inIndex(s.err)
	case s.left() > 0:
		return nil, errIndexDiffers
	case !bytes.Equal(r.flags.sums(seen), sums):
		return nil, inIndex(errChecksum)
	}
	return region, checkCimaArchiveMetadata(r.metadata)
}

func (r *cimaReader) readData(region []byte) error {
	indexed, streaming := r.flags&cimaIndex != 0, r.flags&cimaStreaming != 0
	s := r.open(region)
	if streaming {
		metadata := s.text(s.number(2))
		if s.err != nil {
			return s.err
		} else if indexed && metadata != r.metadata {
			return errIndexDiffers
		} else if err := checkCimaArchiveMetadata(metadata); err != nil {
			return err
		}
	}
	previous := ""
	for _, listed := range r.index {
		s.split(listed.previousStream)
		item := listed.cimaItem
		if streaming {
			item = s.streamingHeader()
			if item.sums = listed.sums; s.err == nil && item != listed.cimaItem {
				s.err = errIndexDiffers
			}
		}
		if err := r.item(s, item); err != nil {
			return inMember(listed.name, err)
		}
		previous = item.name
	}
	for !indexed {
		item := s.streamingHeader()
		if s.err != nil || item == (cimaItem{}) {
			return afterMember(previous, s.end())
		}
		if err := r.c.count(); err != nil {
			return err
		}
		if err := r.item(s, item); err != nil {
			return inMember(item.name, err)
		}
		previous = item.name
	}
	// The author's writer ends the data with the sentinel even without streaming.
	if streaming || s.more() {
		if s.text(uint64(len(cimaSentinel))) != cimaSentinel && s.err == nil {
			s.err = errIndexDiffers
		}
	}
	return afterMember(previous, s.end())
}

// item reads what follows an item's header.
func (r *cimaReader) item(s *cimaStream, item cimaItem) error {
	content := s.take(item.size)
	if r.flags&cimaStreaming != 0 {
		sums := s.text(r.sumsSize)
		if s.err == nil && r.flags&cimaIndex != 0 && sums != item.sums {
			return errIndexDiffers
		}
		item.sums = sums
	}
	if s.err != nil {
		return s.err
	}
	if string(r.flags.sums(content)) != item.sums {
		return errChecksum
	}
	m, err := cimaMember(item, content)
	if err != nil {
		return err
	}
	return r.c.place(m)
}

// A cimaStream reads a region, which may be several deflate streams. Its first
// error is final.
type cimaStream struct {
	c      *collector
	region []byte
	src    *bytes.Reader
	start  int       // where in region the current stream began
	r      *inflater // nil if the region is stored
	ahead  []byte    // bytes that the method more has inflated, and take has not yet returned
	seen   *pieces   // if set, collects all that is taken
	err    error
}

func (r *cimaReader) open(region []byte) *cimaStream {
	s := &cimaStream{c: r.c, region: region, src: bytes.NewReader(region)}
	if r.flags&cimaDeflate != 0 {
		s.r = &inflater{c: r.c, r: r.c.decoders.deflate(s.src)}
	}
	return s
}

func (s *cimaStream) left() int   { return s.src.Len() }
func (s *cimaStream) offset() int { return len(s.region) - s.left() }

func (s *cimaStream) take(n uint64) (p pieces) {
	size := int64(min(n, 1<<62))
	switch {
	case s.err != nil || n == 0:
		return nil
	case s.r == nil && size > int64(s.left()):
		s.err = errCutShort
	case s.r == nil:
		p = pieces{s.region[s.offset():][:n:n]}
		_, _ = s.src.Seek(size, io.SeekCurrent) // within bounds, so it cannot fail
		s.err = s.c.spend(size)
	default:
		if s.err = s.c.checkRoom(size - int64(len(s.ahead))); s.err == nil {
			p, s.err = readN(io.MultiReader(bytes.NewReader(s.ahead), s.r), size)
			s.ahead = nil
		}
	}
	if s.seen != nil {
		*s.seen = append(*s.seen, p...)
	}
	return p
}

func (s *cimaStream) text(n uint64) string { return string(s.take(n).join()) }

func (s *cimaStream) number(size uint64) uint64 {
	field := cursor{rest: s.take(size).join()}
	return field.littleEndian(size)
}

// more says whether the current stream has another byte.
func (s *cimaStream) more() bool {
	if s.r == nil || s.err != nil {
		return s.err == nil && s.left() > 0
	}
	if s.ahead == nil {
		b := make([]byte, 1)
		if _, err := io.ReadFull(s.r, b); err == nil {
			s.ahead = b
		} else if !errors.Is(err, io.EOF) {
			s.err = err
		}
	}
	return s.ahead != nil
}

// split starts a new stream, where the index says that one of this size ends.
func (s *cimaStream) split(size uint64) {
	if size == 0 || s.err != nil {
		return
	}
	if s.r != nil && s.more() || s.err == nil && uint64(s.offset()-s.start) != size {
		s.err = errIndexDiffers
	}
	s.start = s.offset()
	if s.r != nil {
		s.r = &inflater{c: s.c, r: s.c.decoders.deflate(s.src)}
	}
}

// end checks that the region is used up.
func (s *cimaStream) end() error {
	if s.more() || s.err == nil && s.left() > 0 {
		return errors.New("there is data after the last item; the archive is damaged")
	}
	return s.err
}

func (s *cimaStream) itemHeader() cimaItem {
	nameSize, metadataSize, size := s.number(2), s.number(2), s.number(8)
	return cimaItem{size: size, name: s.text(nameSize), metadata: s.text(metadataSize)}
}

// streamingHeader reads the sentinel as the zero item.
func (s *cimaStream) streamingHeader() cimaItem {
	if s.text(uint64(len(cimaItemMagic))) != cimaItemMagic && s.err == nil {
		s.err = errors.New("an item's header is damaged")
	}
	return s.itemHeader()
}

func inIndex(err error) error { return fmt.Errorf("in the index: %w", err) }
