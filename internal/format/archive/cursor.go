package archive

import "encoding/binary"

// A cursor takes fields from the front of a slice. After its first error it is
// empty and yields zeros, so a run of fields needs one check.
type cursor struct {
	rest []byte
	err  error
}

func (c *cursor) fail(err error) {
	if err != nil && c.err == nil {
		c.rest, c.err = nil, err
	}
}

func (c *cursor) take(n uint64) []byte {
	if n > uint64(len(c.rest)) {
		c.fail(errCutShort)
		return nil
	}
	b := c.rest[:n:n]
	c.rest = c.rest[n:]
	return b
}

func (c *cursor) bigEndian(size uint64) (n uint64) {
	for _, b := range c.take(size) {
		n = n<<8 | uint64(b)
	}
	return n
}

func (c *cursor) littleEndian(size uint64) (n uint64) {
	for i, b := range c.take(size) {
		n |= uint64(b) << (8 * i)
	}
	return n
}

func (c *cursor) varint() uint64 {
	n, size := binary.Uvarint(c.rest)
	if size <= 0 {
		c.fail(errCutShort)
		return 0
	}
	c.take(uint64(size))
	return n
}
