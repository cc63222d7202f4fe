package dispatch

import (
	"bytes"
	"slices"

	"github.com/textaragent/textar-agent/textar"
	"github.com/textaragent/textar-agent/verify"
)

// tailSize is how far from its end a bundle's closing signatures are looked for.
// A bundle that is no larger is checked in too little time to gain anything.
const tailSize = 64 << 10

// parseAndCheck parses a bundle and checks its signatures. Hashing takes about as
// long as parsing, so the signatures at the end are checked meanwhile. That result
// counts only if parsing finds those very signatures, and no others.
func parseAndCheck(data []byte, maxEntries int, check func(*textar.Bundle) *verify.Result) (*textar.Bundle, *verify.Result, error) {
	guessed := closingEntries(data)
	ahead := make(chan *verify.Result, 1)
	go func() { ahead <- check(&textar.Bundle{Data: data, Entries: guessed}) }()
	archive, err := textar.Parse(data, maxEntries)
	sigs := <-ahead
	if err != nil {
		return nil, nil, err
	}

	var found []*textar.Entry
	for _, e := range archive.Entries {
		if e.Type.IsSignature() {
			found = append(found, e)
		}
	}
	if !slices.EqualFunc(guessed, found, sameBundleSignature) {
		return archive, check(archive), nil
	}
	for i, s := range sigs.Signatures {
		sigs.Signatures[i].Entry = found[slices.Index(guessed, s.Entry)]
	}
	return archive, sigs, nil
}

// closingEntries guesses the entries from the first bundle signature near the end
// of a large bundle on, by parsing them behind its first line.
func closingEntries(data []byte) []*textar.Entry {
	tail, first := len(data)-tailSize, bytes.IndexByte(data, '\n')+1
	if tail < first {
		return nil
	}
	at := bytes.Index(data[tail:], []byte("\n"+`{"filename":"."`))
	if at < 0 {
		return nil
	}
	start := tail + at + 1
	short, err := textar.Parse(slices.Concat(data[:first], data[start:]), 0)
	if err != nil {
		return nil
	}
	for _, e := range short.Entries {
		e.Offset += int64(start - first)
	}
	return short.Entries
}

func sameBundleSignature(a, b *textar.Entry) bool {
	return a.Name == "." && b.Name == "." && a.Offset == b.Offset && a.Type == b.Type && bytes.Equal(a.Bytes(), b.Bytes())
}
