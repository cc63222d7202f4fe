package pack

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/internal/text/platform"
)

// SignatureRoom is what to allow for one Ed25519 signature that is yet to be added.
const SignatureRoom = 400

// A Fit is a bundle to hold against the clouds' limits on user-data.
type Fit struct {
	Size int64
	Text bool
	// Gzipped is the size under seal --gzip, or 0 if it is compressed already.
	Gzipped int64
}

// Report says in a few lines where the bundle fits, and what would make it fit elsewhere.
func (f Fit) Report() []string {
	var fits, tooLarge, withGzip, withArmor, withBoth []string
	for _, c := range platform.Limits() {
		size, gzipped := f.Size, f.Gzipped
		if c.TextOnly {
			gzipped = armored(gzipped)
			if !f.Text {
				size = armored(size)
			}
		}
		switch {
		case size <= c.Bytes && c.TextOnly && !f.Text:
			withArmor = append(withArmor, c.Provider)
		case size <= c.Bytes:
			fits = append(fits, c.Provider)
		default:
			tooLarge = append(tooLarge, fmt.Sprintf("%s (%s)", c.Provider, c.Size))
			if f.Gzipped == 0 || gzipped > c.Bytes {
				continue
			}
			if c.TextOnly {
				withBoth = append(withBoth, c.Provider)
			} else {
				withGzip = append(withGzip, c.Provider)
			}
		}
	}
	var lines []string
	say := func(text string, names []string) {
		if len(names) > 0 {
			lines = append(lines, text+strings.Join(names, ", "))
		}
	}
	say("fits the user-data of ", fits)
	say("too large for the user-data of ", tooLarge)
	say("seal --gzip would make it fit ", withGzip)
	say("seal --gzip --armor would make it fit ", withBoth)
	say("add --armor for clouds that take only text: ", withArmor)
	return lines
}

// armored is the size of n bytes as base64 in lines of 64, between two markers.
func armored(n int64) int64 { return (n+47)/48*65 + 80 }

// GzippedSize returns the size of data under seal --gzip. For what fits no
// cloud, that is only a lower bound.
func GzippedSize(data []byte) int64 {
	limits := platform.Limits()
	largest := limits[len(limits)-1].Bytes
	var gzipped bytes.Buffer
	w, _ := gzip.NewWriterLevel(&gzipped, gzip.BestCompression) // the level is valid
	// Compressing is slow, and past the largest limit there is no more to learn.
	for chunk := range slices.Chunk(data, 64<<10) {
		_, _ = w.Write(chunk) // a buffer never fails
		if int64(gzipped.Len()) > largest {
			break
		}
	}
	w.Close()
	return int64(gzipped.Len())
}
