package main

import (
	"bytes"
	"io"
	"os"
	"slices"
)

// isFile reports whether the output is a regular file that exists, and no stream.
func (o outputFile) isFile(c *console) bool {
	info := o.existing(c)
	return o.path != "-" && info != nil && !isStream(c.out, info)
}

// holds reports whether writing data would change nothing, the file's mode included.
func (o outputFile) holds(c *console, data []byte) bool {
	tail, ok := o.after(c, data)
	info := o.existing(c)
	return ok && len(tail) == 0 && info != nil && (!o.private || info.Mode()&0o077 == 0)
}

// after returns the rest of the output file, if that starts with prefix and has
// no more after it than a signature takes. It never holds the whole file in memory.
func (o outputFile) after(c *console, prefix []byte) (tail []byte, ok bool) {
	const chunkSize, maxTail = 64 << 10, 128 << 10
	if !o.isFile(c) {
		return nil, false
	}
	f, err := os.Open(o.path)
	if err != nil {
		return nil, false
	}
	defer f.Close()
	buffer := make([]byte, chunkSize)
	for want := range slices.Chunk(prefix, chunkSize) {
		n, _ := io.ReadFull(f, buffer[:len(want)]) // an error leaves it short
		if !bytes.Equal(buffer[:n], want) {
			return nil, false
		}
	}
	tail, err = readStream(f, maxTail)
	return tail, err == nil
}
