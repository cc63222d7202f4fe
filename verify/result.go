package verify

import (
	"bytes"
	"slices"
	"strconv"

	"github.com/textaragent/textar-agent/textar"
)

// Status is the verdict on one signature.
type Status int

// The verdicts. The zero Status is Ignored.
const (
	// Ignored counts for nothing: the key or type is unknown, or the key or
	// signature is revoked, expired or weak.
	Ignored Status = iota
	// Good was made by a trusted key over these very bytes.
	Good
	// Bad names a trusted key and does not match. The caller must refuse the
	// whole bundle, whatever other signatures say.
	Bad
	// Malformed cannot be decoded, or is past a limit on size or number.
	Malformed
)

// String returns the verdict as one lower-case word.
func (s Status) String() string {
	switch s {
	case Ignored:
		return "ignored"
	case Good:
		return "good"
	case Bad:
		return "bad"
	case Malformed:
		return "malformed"
	}
	return "Status(" + strconv.Itoa(int(s)) + ")"
}

// Signature is one signature and the verdict on it. KeyID and Reason hold no
// text from the bundle, and are safe to print.
type Signature struct {
	Entry  *textar.Entry // holds the signature; an OpenPGP entry may hold several
	Over   *textar.Entry // what it signs; nil for a bundle signature, or if that entry is missing
	Status Status
	KeyID  string // the key or subkey it names; empty if that cannot be read
	Key    *Key   // the trusted key it names; nil if there is none
	Reason string // why it is not Good
}

const (
	reasonUnknownKey = "its key is not trusted"
	reasonMismatch   = "it does not match, so something was changed after signing; get an untouched copy, or sign again"
	reasonSpaces     = "it does not match, probably because spaces were added to the ends of lines after signing; send the bundle as a file or as base64, or sign again"
)

func malformed(reason string) Signature {
	return Signature{Status: Malformed, Reason: reason}
}

// Result is what [Check] found. It is safe for concurrent use. In a nil or
// zero Result nobody has signed anything.
type Result struct {
	// Signatures lists every signature in bundle order.
	Signatures []Signature

	// bundleKeys is sorted by where each key's last bundle signature stands,
	// and reach holds those offsets. A signature covers all that is before it,
	// so the signers of an entry are the keys from some index to the end.
	bundleKeys []*Key
	reach      []int64
	entryKeys  map[*textar.Entry][]*Key
}

// BundleSigners returns the distinct keys with a good bundle signature after
// e. A nil e stands for the bundle's first line, which every bundle signature
// covers. The caller must not change the slice.
func (r *Result) BundleSigners(e *textar.Entry) []*Key {
	if r == nil {
		return nil
	}
	first := 0
	if e != nil {
		first, _ = slices.BinarySearch(r.reach, e.Offset+1)
	}
	return slices.Clip(r.bundleKeys[first:])
}

// EntrySigners returns the distinct keys with a good entry signature over the
// content of e. The caller must not change the slice.
func (r *Result) EntrySigners(e *textar.Entry) []*Key {
	if r == nil {
		return nil
	}
	return slices.Clip(r.entryKeys[e])
}

// blameSpaces names the likely cause of a mismatch where the first line ends in
// a space. No tool writes one there, so every line has probably gained some.
func (r *Result) blameSpaces(data []byte) {
	line, _, _ := bytes.Cut(data, []byte("\n"))
	if line = bytes.TrimRight(line, "\r"); len(bytes.TrimRight(line, " \t")) == len(line) {
		return
	}
	for i := range r.Signatures {
		if sig := &r.Signatures[i]; sig.Status == Bad {
			sig.Reason = reasonSpaces
		}
	}
}

// tally records who signed what.
func (r *Result) tally(h keyGroups) {
	r.entryKeys = map[*textar.Entry][]*Key{}
	var counted []*Key
	for i := range r.Signatures {
		sig := &r.Signatures[i]
		if sig.Status != Good {
			continue
		}
		if !slices.Contains(counted, sig.Key) {
			if other := slices.IndexFunc(counted, func(k *Key) bool { return h.overlap(k, sig.Key) }); other >= 0 {
				sig.Status = Ignored
				sig.Reason = "its key shares a subkey with key " + counted[other].ID() + ", which is counted already"
				continue
			}
			counted = append(counted, sig.Key)
		}

		same := func(k *Key) bool { return k.Fingerprint() == sig.Key.Fingerprint() }
		if sig.Over != nil {
			if keys := r.entryKeys[sig.Over]; !slices.ContainsFunc(keys, same) {
				r.entryKeys[sig.Over] = append(keys, sig.Key)
			}
			continue
		}
		if j := slices.IndexFunc(r.bundleKeys, same); j >= 0 {
			r.bundleKeys, r.reach = slices.Delete(r.bundleKeys, j, j+1), slices.Delete(r.reach, j, j+1)
		}
		r.bundleKeys, r.reach = append(r.bundleKeys, sig.Key), append(r.reach, sig.Entry.Offset)
	}
}
