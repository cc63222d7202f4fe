package envelope

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"
	"slices"
)

// OpenPGP packet tags (RFC 9580, section 5).
const (
	tagPublicKeySession  = 1
	tagSignature         = 2
	tagPassphraseSession = 3
	tagOnePassSignature  = 4
	tagSecretKey         = 5
	tagPublicKey         = 6
	tagCompressed        = 8
	tagUnprotected       = 9
	tagMarker            = 10
	tagLiteral           = 11
	tagProtected         = 18
	tagAEAD              = 20 // gpg's own, for OCB
	tagPadding           = 21
	tagFirstOptional     = 40
)

var errMisplaced = errors.New("an OpenPGP packet is out of place")

func tagOf(first byte) byte {
	if first&0x40 == 0 {
		return first >> 2 & 0xF
	}
	return first & 0x3F
}

// firstPacket returns the type and the start of the body of the packet at head.
func firstPacket(head []byte) (tag byte, body []byte) {
	if len(head) < 64 || head[0]&0x80 == 0 {
		return 0, nil
	}
	if head[0]&0x40 == 0 {
		return tagOf(head[0]), head[1+1<<(head[0]&3):]
	}
	switch tag = tagOf(head[0]); {
	case head[1] < 192:
		return tag, head[2:]
	case head[1] < 224:
		return tag, head[3:]
	}
	return tag, head[6:]
}

// packetStream is a run of packets, whose tags are looked at before the library
// parses them: a few KiB of signature packets can cost it gigabytes.
type packetStream struct {
	*bufio.Reader
	count int
}

// newPacketStream reads r up to a limit, which also holds for what is skipped.
func (u *unwrapper) newPacketStream(r io.Reader) *packetStream {
	left := u.maxSize + u.maxSize/64 + bufferSize // with room for the framing
	// Unlike the library's readers, chunks repeats an error that a Peek has met.
	return &packetStream{Reader: bufio.NewReader(&chunks{next: func(buf []byte) ([]byte, error) {
		buf = slices.Grow(buf, bufferSize)[:bufferSize]
		n, err := r.Read(buf)
		if left -= int64(n); left < 0 {
			return nil, tooLarge("unwrapping its OpenPGP encryption goes", u.maxSize)
		}
		return buf[:n], err
	}})}
}

// nextTag skips the packets that have no bearing on the content, and returns
// the tag of the one that is then to be read.
func (s *packetStream) nextTag() (byte, error) {
	for {
		head, err := s.Peek(1)
		if err != nil {
			return 0, err
		}
		if s.count++; s.count > maxMembers {
			return 0, damage("has too many packets; encrypt the bundle again")
		}
		switch tag := tagOf(head[0]); {
		case head[0]&0x80 == 0:
			return 0, errMisplaced
		case tag != tagSignature && tag != tagOnePassSignature && tag != tagMarker && tag != tagPadding && tag < tagFirstOptional:
			return tag, nil
		}
		if err := s.skip(); err != nil {
			return 0, err
		}
	}
}

func (s *packetStream) skip() error {
	for p := (pgpPackets{r: s.Reader}); ; {
		n, err := p.next()
		if err == nil {
			_, err = s.Discard(int(n))
		}
		if errors.Is(err, io.EOF) || p.endless {
			return io.ErrUnexpectedEOF
		} else if err != nil || !p.partial {
			return err
		}
	}
}

// end reads to the end of the stream, where only skipped packets may be left.
func (s *packetStream) end() error {
	_, err := s.nextTag()
	if err == nil {
		return errMisplaced
	} else if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// pgpPackets follows the lengths of OpenPGP packets (RFC 9580, section 4.2), to
// find where padding begins.
type pgpPackets struct {
	r       *bufio.Reader
	partial bool // the packet goes on, with another length
	endless bool // the packet runs to the end of the input
}

func (p *pgpPackets) next() (int64, error) {
	head, err := p.r.Peek(6)
	if p.endless && len(head) > 0 {
		return int64(p.r.Buffered()), nil
	} else if p.endless {
		return 0, err
	}
	var b [6]byte // If the input ends within these bytes, the next read reports that.
	copy(b[:], head)
	switch {
	case p.partial:
		return p.body(b[:]), nil
	case b[0]&0x80 == 0:
		return 0, skipPadding(p.r)
	case b[0]&0x40 != 0:
		return 1 + p.body(b[1:]), nil
	case b[0]&3 == 3:
		p.endless = true
		return 1, nil
	}
	width := int64(1) << (b[0] & 3)
	return 1 + width + int64(binary.BigEndian.Uint32(b[1:])>>(32-8*width)), nil
}

// body returns the size of the length field at b plus the body that follows it.
func (p *pgpPackets) body(b []byte) int64 {
	first := int64(b[0])
	switch p.partial = 224 <= first && first < 255; {
	case first < 192:
		return 1 + first
	case first < 224:
		return 2 + (first-192)<<8 + int64(b[1]) + 192
	case p.partial:
		return 1 + 1<<(first&0x1F)
	}
	return 5 + int64(binary.BigEndian.Uint32(b[1:]))
}
