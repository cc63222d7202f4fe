package pack

import (
	"compress/gzip"
	"fmt"
	"slices"
	"strings"
)

// SignatureRoom is what to allow for one Ed25519 signature that is yet to be added.
const SignatureRoom = 400

// A cloud is a platform's limit on user-data.
type cloud struct {
	name, label string
	limit       int64 // bytes
	textOnly    bool
}

const largestLimit = 256 << 10

// clouds lists the limits, the tightest first.
func clouds() []cloud {
	return []cloud{
		{"EC2", "16 KiB", 16 << 10, false},
		{"Hetzner", "32 KiB", 32 << 10, true},
		{"OpenStack", "48 KiB", 65535 / 4 * 3, false}, // 65,535 bytes once in base64
		{"Azure", "64 KB", 64_000, false},
		{"DigitalOcean", "64 KiB", 64 << 10, true},
		{"GCE", "256 KiB", largestLimit, true},
	}
}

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
	for _, c := range clouds() {
		size, gzipped := f.Size, f.Gzipped
		if c.textOnly {
			gzipped = armored(gzipped)
			if !f.Text {
				size = armored(size)
			}
		}
		switch {
		case size <= c.limit && c.textOnly && !f.Text:
			withArmor = append(withArmor, c.name)
		case size <= c.limit:
			fits = append(fits, c.name)
		default:
			tooLarge = append(tooLarge, fmt.Sprintf("%s (%s)", c.name, c.label))
			if f.Gzipped == 0 || gzipped > c.limit {
				continue
			}
			if c.textOnly {
				withBoth = append(withBoth, c.name)
			} else {
				withGzip = append(withGzip, c.name)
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
	var size counter
	w, _ := gzip.NewWriterLevel(&size, gzip.BestCompression) // the level is valid
	// Compressing is slow, and past the largest limit there is no more to learn.
	for chunk := range slices.Chunk(data, 64<<10) {
		if _, _ = w.Write(chunk); size > largestLimit { // a counter never fails
			break
		}
	}
	w.Close()
	return int64(size)
}

type counter int64

func (c *counter) Write(p []byte) (int, error) {
	*c += counter(len(p))
	return len(p), nil
}
