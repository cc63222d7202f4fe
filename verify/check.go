package verify

import (
	"bytes"
	"fmt"
	"hash"
	"io"
	"maps"
	"path"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/textaragent/textar-agent/textar"
)

const (
	bundleSignatureName = "."
	maxBundleSignatures = 16
	maxSignatureSize    = 64 << 10

	// copyBuffer is what io.Copy allocates, so a smaller entry is cheaper to decode whole.
	copyBuffer = 32 << 10
)

// Check verifies every signature in b against the trusted keys, on all
// processors, with now as the clock. It hashes nothing for a signature that
// names no trusted key, and never copies the bundle.
//
// Check judges signatures, not the bundle: the caller must refuse a bundle
// that has a [Bad] signature, and any entry whose signers it finds too few.
func Check(b *textar.Bundle, keys []*Key, now time.Time) *Result {
	return checkAll(b, keys, clock{now: now})
}

// Recheck is [Check] as of the past time at which the bundle was accepted. Check
// takes a key that is newer than the clock to mean that the clock is behind.
// Recheck does not, because the key may have been renewed since that time.
func Recheck(b *textar.Bundle, keys []*Key, accepted time.Time) *Result {
	return checkAll(b, keys, clock{now: accepted, past: true})
}

func checkAll(b *textar.Bundle, keys []*Key, at clock) *Result {
	checkers := map[string]checker{}
	for _, k := range kinds() {
		checkers[k.signatureType()] = k.newChecker(keys, at)
	}
	tasks := findSignatures(b)
	found := make([][]Signature, len(tasks))

	var next atomic.Int64
	var workers sync.WaitGroup
	for range min(len(tasks), runtime.GOMAXPROCS(0)) {
		workers.Go(func() {
			for i := next.Add(1) - 1; i < int64(len(tasks)); i = next.Add(1) - 1 {
				t := tasks[i]
				found[i] = t.check(checkers)
				for j := range found[i] {
					found[i][j].Entry, found[i][j].Over = t.entry, t.signed.entry
				}
			}
		})
	}
	workers.Wait()

	r := &Result{Signatures: slices.Concat(found...)}
	r.tally(newKeyGroups(keys))
	r.blameSpaces(b.Data)
	return r
}

// subject is what a signature is over: an entry's content, or else the start
// of the bundle.
type subject struct {
	entry  *textar.Entry
	prefix []byte
}

func (s subject) bytes() []byte {
	if s.entry != nil {
		return s.entry.Bytes()
	}
	return s.prefix
}

func (s subject) open() io.Reader {
	if s.entry == nil || s.entry.Size() <= copyBuffer {
		return bytes.NewReader(s.bytes())
	}
	return s.entry.Open()
}

func (s subject) writeTo(h hash.Hash) {
	_, _ = io.Copy(h, s.open()) // neither side can fail
}

// task is one signature entry to check.
type task struct {
	entry   *textar.Entry
	signed  subject
	verdict *Signature // set if the verdict is known without verifying anything
}

func findSignatures(b *textar.Bundle) []task {
	var tasks []task
	var byName map[string]*textar.Entry // most bundles never need it
	bundleSignatures := 0
	for _, e := range b.Entries {
		if !e.Type.IsSignature() {
			continue
		}
		t := task{entry: e}
		switch extension := path.Ext(e.Name); {
		case e.Name == bundleSignatureName:
			t.signed.prefix = b.Data[:e.Offset]
			if bundleSignatures++; bundleSignatures > maxBundleSignatures {
				t.verdict = new(malformed(fmt.Sprintf("the bundle has more than %d signatures", maxBundleSignatures)))
			}
		case extension == ".sig", extension == ".asc", extension == ".minisig":
			if byName == nil {
				byName = indexByName(b.Entries)
			}
			if t.signed.entry = byName[strings.TrimSuffix(e.Name, extension)]; t.signed.entry == nil {
				t.verdict = &Signature{Status: Ignored, Reason: "the entry that it is named after is not in the bundle"}
			}
		default:
			t.verdict = &Signature{Status: Ignored, Reason: `its name is not ".", NAME.sig, NAME.asc or NAME.minisig, so it signs nothing`}
		}
		tasks = append(tasks, t)
	}
	return tasks
}

func indexByName(entries []*textar.Entry) map[string]*textar.Entry {
	byName := make(map[string]*textar.Entry, len(entries))
	for _, e := range entries {
		byName[e.Name] = e
	}
	delete(byName, bundleSignatureName)
	return byName
}

func (t task) check(checkers map[string]checker) []Signature {
	c, known := checkers[t.entry.Type.MediaType()]
	switch {
	case t.verdict != nil:
		return []Signature{*t.verdict}
	case !known:
		return []Signature{{Status: Ignored, Reason: "its type is none of " + strings.Join(slices.Sorted(maps.Keys(checkers)), ", ")}}
	case t.entry.Size() > maxSignatureSize:
		return []Signature{malformed(fmt.Sprintf("it is larger than %d KiB, which no detached signature is", maxSignatureSize>>10))}
	}
	return c.check(t.entry.Bytes(), t.signed)
}
