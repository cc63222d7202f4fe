package writelog

import (
	"fmt"
	"hash/maphash"
	"io"
	"iter"
	"math/rand/v2"
	"slices"
)

// A Crash is what a power cut leaves: every write up to a flush, and some of the next epoch's.
type Crash struct {
	Flushed int // how many epochs are whole
	Kept    []Write
}

func (c Crash) String() string {
	return fmt.Sprintf("flush %d and %d later blocks", c.Flushed, len(c.Kept))
}

// Crashes yields, in order, the crash at every flush from the start of
// epochs[first] to the end of the last, and perEpoch crashes inside each epoch.
// One in three of those keeps the writes up to some point. The others also lose
// a random share of those writes, as a disk that reorders them does.
func Crashes(epochs []Epoch, first, perEpoch int, seed uint64) iter.Seq[Crash] {
	return func(yield func(Crash) bool) {
		random := rand.New(rand.NewPCG(seed, 0))
		for i := first; i <= len(epochs) && yield(Crash{Flushed: i}) && i < len(epochs); i++ {
			for n := range perEpoch {
				kept := slices.Clone(epochs[i])
				if n%3 != 0 {
					kept = kept[:1+random.IntN(len(kept))]
				}
				if n%3 != 1 {
					lost := random.Float64()
					kept = slices.DeleteFunc(kept, func(Write) bool { return random.Float64() < lost })
				}
				if !yield(Crash{i, kept}) {
					return
				}
			}
		}
	}
}

// A Replay puts a copy of a disk through crashes, which must come in order.
// It writes only the sectors that differ from one crash to the next.
type Replay struct {
	base io.ReaderAt
	copy io.WriterAt

	flushed int
	durable map[int64][]byte // the sectors that the flushed epochs wrote
	stale   map[int64]bool   // the sectors of the copy that may differ from the durable disk
	seed    maphash.Seed
	sum     uint64 // the durable disk's fingerprint
}

// NewReplay takes the disk as it was when the log began, and a copy of that.
func NewReplay(base io.ReaderAt, copied io.WriterAt) *Replay {
	return &Replay{base: base, copy: copied, durable: map[int64][]byte{}, stale: map[int64]bool{}, seed: maphash.MakeSeed()}
}

// Set makes the copy what a crash left. It returns a fingerprint, which is the
// same for two crashes if they leave the same bytes.
func (r *Replay) Set(epochs []Epoch, c Crash) (uint64, error) {
	if c.Flushed < r.flushed {
		return 0, fmt.Errorf("cannot go back from flush %d to flush %d", r.flushed, c.Flushed)
	}
	for ; r.flushed < c.Flushed; r.flushed++ {
		for offset, data := range sectors(epochs[r.flushed]) {
			old, err := r.sector(offset)
			if err != nil {
				return 0, err
			}
			r.sum += r.hash(offset, data) - r.hash(offset, old)
			r.durable[offset], r.stale[offset] = data, true
		}
	}
	sum, kept := r.sum, sectors(c.Kept)
	r.Touched(c.Kept)
	for offset := range r.stale {
		data, err := r.sector(offset)
		if err != nil {
			return 0, err
		}
		if newer, ok := kept[offset]; ok {
			sum += r.hash(offset, newer) - r.hash(offset, data)
			data = newer
		} else {
			delete(r.stale, offset)
		}
		if _, err := r.copy.WriteAt(data, offset); err != nil {
			return 0, err
		}
	}
	return sum, nil
}

// Touched says that someone else has written to the copy. The next Set undoes that.
func (r *Replay) Touched(writes []Write) {
	for offset := range sectors(writes) {
		r.stale[offset] = true
	}
}

func (r *Replay) sector(offset int64) ([]byte, error) {
	if data, ok := r.durable[offset]; ok {
		return data, nil
	}
	data := make([]byte, sectorSize)
	if _, err := r.base.ReadAt(data, offset); err != nil {
		return nil, fmt.Errorf("read the disk at %d: %w", offset, err)
	}
	return data, nil
}

func (r *Replay) hash(offset int64, data []byte) uint64 {
	return maphash.Comparable(r.seed, [2]uint64{uint64(offset), maphash.Bytes(r.seed, data)})
}

// sectors returns the last that was written to each sector, by its offset.
func sectors(writes []Write) map[int64][]byte {
	last := map[int64][]byte{}
	for _, w := range writes {
		for at := 0; at < len(w.Data); at += sectorSize {
			last[w.Offset+int64(at)] = w.Data[at : at+sectorSize]
		}
	}
	return last
}
