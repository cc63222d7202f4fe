package envelope

import (
	"bytes"
	"iter"
)

// Repairs yields other forms that the bundle may have had when it was signed,
// the likeliest first, to try when Data does not verify. Each must be parsed
// and verified afresh, and only the form that verifies may be used. Each is a
// new slice, made when it is asked for.
func (r *Result) Repairs() iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		starts := []string{""}
		if n := len(r.Layers); n > 0 && r.Layers[n-1] == layerBOM {
			// The editor may have added it before the file was signed.
			starts = append(starts, bom)
		}
		for _, start := range starts {
			if start != "" && !yield(append([]byte(start), r.Data...)) {
				return
			}
			for _, c := range conversions(r.Data) {
				if form := c.undo(start, r.Data); len(form) < len(start)+len(r.Data) && !yield(form) {
					return
				}
			}
		}
	}
}

// conversion is a guess at which CRs were put before a bundle's newlines.
type conversion struct {
	crs int
	// added reports whether line, in the entry with that header, was given CRs.
	added func(header, line []byte) bool
}

func conversions(data []byte) []conversion {
	// A conversion changes every line, so the first line shows whether there was one.
	first, _, _ := bytes.Cut(data, []byte("\n"))
	crs := len(first) - len(bytes.TrimRight(first, "\r"))
	if crs == 0 {
		return nil
	}
	// A naive conversion adds a CR to every line, and may have happened twice.
	var list []conversion
	for n := min(crs, 2); n > 0; n-- {
		list = append(list, conversion{n, func(_, _ []byte) bool { return true }})
	}
	// unix2dos skips the lines that had a CR already, so which those were is a
	// guess: the text content, or all but the signatures that a shell appended.
	if bytes.Contains(first, []byte(`"\r\n"`)) {
		list = append(list, conversion{1, func(header, line []byte) bool {
			return isSignature(header) || bytes.Equal(header, line) || isPadding(line) || bytes.Contains(header, []byte(`"base64"`))
		}})
	}
	if bytes.Count(data, []byte("\n"+signatureStart)) > 1 {
		list = append(list, conversion{1, func(header, _ []byte) bool { return isSignature(header) }})
	}
	return list
}

const signatureStart = `{"filename":".",`

func isSignature(header []byte) bool { return bytes.HasPrefix(header, []byte(signatureStart)) }

func (c conversion) undo(start string, data []byte) []byte {
	out := append(make([]byte, 0, len(start)+len(data)), start...)
	var header []byte
	for line := range bytes.Lines(data) {
		if header == nil || line[0] == '{' && bytes.Contains(line, []byte(`"filename"`)) {
			header = line
		}
		text, ended := bytes.CutSuffix(line, []byte("\n"))
		if c.added(header, line) {
			for range c.crs {
				text = bytes.TrimSuffix(text, []byte("\r"))
			}
		}
		if out = append(out, text...); ended {
			out = append(out, '\n')
		}
	}
	return out
}
