// Package envelope takes a bundle out of whatever it travelled in, and seals
// one for the journey. Nothing here proves where a bundle came from: what comes
// out still needs its signature checked.
package envelope

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"iter"
	"math"
	"runtime/debug"
	"slices"

	"github.com/klauspost/compress/zstd"
)

// Any other error from Unwrap means that the input is damaged.
var (
	// ErrNotBundle means that the input is empty, or user-data of another kind.
	ErrNotBundle = errors.New(`not a textar bundle: a bundle starts with {"format":"textar/1"`)
	// ErrTooLarge means that the input, or a layer of it, is past a size limit.
	ErrTooLarge = errors.New("the bundle is too large")
	// ErrNoKey means that the input is encrypted, and no key opens it. The
	// error also wraps the cause for each key file that could not be read.
	ErrNoKey = errors.New("the bundle is encrypted, and no key opens it")
	// ErrKeyUnavailable is the kind of [ErrNoKey] in which a source of keys has
	// failed. The bundle may be sound, and open at another try.
	ErrKeyUnavailable error = unavailableError{}
)

const (
	maxLayers  = 8
	bufferSize = 64 << 10
	// A result up to this size is kept as it is measured.
	onePassSize = 4 << 20
	// All layers together may produce this many times MaxSize, which bounds the time.
	workFactor = 3
)

// Options are the limits and keys for Unwrap.
type Options struct {
	MaxSize  int64    // of the input and of what each layer holds; 0 means no limit
	KeyFiles []string // read only when an encrypted layer is met
	// FetchedKeys yields further keys, or why one is missing. It is read only as far
	// as it takes to open the bundle, and not at all by [Foreign].
	FetchedKeys iter.Seq2[[]byte, error]
}

// Result is an unwrapped bundle.
type Result struct {
	Data   []byte
	Layers []string // outermost first
	Sealed bool     // it was encrypted
	// Values are those of a MIME part beside the bundle's, or nil. Nobody has signed them.
	Values map[string]string
}

// Unwrap removes the layers around a bundle. A bundle that needs no decoding
// is returned as a part of data, not a copy. Text that is plainly meant for a
// bundle is returned even if it is malformed, for the parser to say why.
//
// The layers are decoded as one stream: once to measure the result and check
// every checksum, and, if it is large, again into a slice of just that size. So
// a bomb costs no memory, and a bundle no more than its own size.
func Unwrap(data []byte, opt Options) (*Result, error) {
	u := newUnwrapper(opt)
	defer u.close()
	if int64(len(data)) > u.maxSize {
		return nil, tooLarge("it is", u.maxSize)
	}
	if bytes.HasPrefix(data, []byte(magic)) {
		return &Result{Data: trimPadding(data)}, nil
	}
	r, err := u.openWith(opt.FetchedKeys, data)
	if err != nil {
		return nil, err
	}
	res := &Result{Sealed: u.sealed}
	for _, l := range u.stack {
		res.Layers = append(res.Layers, l.name)
	}
	if len(u.stack) == u.skips {
		res.Data = data[u.skipped:]
	} else if res.Data, err = u.collect(r, data); err != nil {
		return nil, err
	}
	if u.values.err != nil {
		return nil, u.values.err
	}
	res.Data, res.Values = trimPadding(res.Data), u.values.values
	return res, nil
}

// Foreign reports whether [Unwrap] would return [ErrNotBundle]. Of a bundle it
// decodes only the start.
func Foreign(data []byte, opt Options) bool {
	u := newUnwrapper(opt)
	defer u.close()
	if int64(len(data)) > u.maxSize {
		return false
	}
	_, err := u.open(data)
	return errors.Is(err, ErrNotBundle)
}

func tooLarge(what string, limit int64) error {
	return fmt.Errorf("%w: %s over the limit of %d bytes; make it smaller, or raise limits.bundle_size", ErrTooLarge, what, limit)
}

// unwrapper holds what lasts from one pass over the input to the next.
type unwrapper struct {
	maxSize  int64
	keys     keyring
	decoders []*zstd.Decoder // their windows are too large to allocate twice

	pass
}

func newUnwrapper(opt Options) *unwrapper {
	if opt.MaxSize <= 0 || opt.MaxSize > math.MaxInt64/(2*workFactor) {
		opt.MaxSize = math.MaxInt64 / (2 * workFactor)
	}
	return &unwrapper{maxSize: opt.MaxSize, keys: keyring{files: opt.KeyFiles}}
}

// pass is the state of one pass.
type pass struct {
	stack []*layer
	work  int64
	// failure is the first error of any layer. The layers inside it see only
	// its consequences, and libraries may reword or swallow it.
	failure error
	failed  *layer

	sealed    bool
	certain   int  // how many layers there are, up to the last one that had a magic number
	inMessage bool // a MIME part was taken for the bundle
	values    valuesPart

	skips, skipped int // layers that only drop leading bytes, and how many
	zstdLayers     int
	wideWindow     *zstdFrames // the only zstd layer that may use a large window
}

func (u *unwrapper) close() {
	for _, d := range u.decoders {
		d.Close()
	}
}

// open peels off layers until the bundle shows.
func (u *unwrapper) open(data []byte) (io.Reader, error) {
	u.pass = pass{}
	r := bufio.NewReaderSize(bytes.NewReader(data), bufferSize)
	for {
		head, _ := r.Peek(sniffSize) // An error is in u.failure.
		if meantAsBundle(head) {
			return r, nil
		}
		w, ok := sniff(head)
		if !ok {
			return nil, u.notBundle(head)
		}
		if len(u.stack) == maxLayers {
			return nil, fmt.Errorf("the bundle is wrapped in more than %d layers; remove some", maxLayers)
		}
		l := &layer{u: u, name: w.name}
		var err error
		if l.r, err = w.open(u, r); errors.Is(err, ErrNotBundle) {
			return nil, u.notBundle(nil)
		} else if err != nil {
			return nil, l.fail(err)
		}
		u.stack = append(u.stack, l)
		r = bufio.NewReaderSize(l, bufferSize)
	}
}

// notBundle judges content that is neither a bundle nor a wrapper: it may be
// someone else's user-data, or what damage has made of ours.
func (u *unwrapper) notBundle(head []byte) error {
	if !u.inMessage {
		// Layers such as base64 have no magic number and were guessed. An error
		// in one of those means that the guess was wrong, not that there is damage.
		if slices.Contains(u.stack[u.certain:], u.failed) && !errors.Is(u.failure, ErrTooLarge) {
			u.failure = nil
		}
		u.stack = u.stack[:u.certain]
	}
	// Scripts and all of cloud-init's formats start with "#".
	foreign := bytes.HasPrefix(head, []byte("#")) && !u.sealed && !u.inMessage
	if err := u.drain(); err != nil && (!foreign || errors.Is(err, ErrTooLarge)) {
		return err
	}
	if u.inMessage {
		return errors.New(`the MIME part that is encrypted or of type ` + mediaType + ` holds no bundle; a bundle starts with ` + magic)
	}
	return ErrNotBundle
}

// drain reads every layer to its end, where its checksum is.
func (u *unwrapper) drain() error {
	for _, l := range slices.Backward(u.stack) {
		_, _ = io.Copy(io.Discard, l) // An error is in u.failure.
	}
	return u.failure
}

func (u *unwrapper) collect(r io.Reader, data []byte) ([]byte, error) {
	var start bytes.Buffer
	_, _ = start.ReadFrom(io.LimitReader(r, onePassSize))
	rest, _ := io.Copy(io.Discard, r)
	if err := u.drain(); err != nil {
		return nil, err
	}
	if rest == 0 {
		return start.Bytes(), nil
	}
	// What was kept goes back to the system first, so the two do not add up.
	debug.FreeOSMemory()
	out := make([]byte, onePassSize+rest)
	values := u.values // The second pass ends with the bundle, and this part may come after it.
	r, err := u.open(data)
	if err == nil {
		_, err = io.ReadFull(r, out)
	}
	u.values = values
	return out, err
}

// layer reads what one wrapper holds, within the limits.
type layer struct {
	u    *unwrapper
	name string
	r    io.Reader
	size int64
	err  error
}

func (l *layer) Read(p []byte) (int, error) {
	if l.err != nil {
		return 0, l.err
	}
	n, err := l.r.Read(p)
	l.size += int64(n)
	l.u.work += int64(n)
	if l.size > l.u.maxSize || l.u.work > workFactor*l.u.maxSize {
		n, err = 0, tooLarge("unwrapping its "+l.name+" goes", l.u.maxSize)
	}
	if l.err = err; err != nil && err != io.EOF { //nolint:errorlint // A wrapped EOF is a library's complaint, not an end.
		l.err = l.fail(err)
	}
	return n, l.err
}

// damage is a cause in our own words. A library's may quote its input.
type damage string

func (d damage) Error() string { return string(d) }

func (l *layer) fail(err error) error {
	if l.u.failure != nil {
		return l.u.failure
	}
	var cause damage
	switch l.u.failed = l; {
	case errors.Is(err, ErrTooLarge), errors.Is(err, ErrNoKey):
		l.u.failure = err
	case errors.As(err, &cause):
		l.u.failure = fmt.Errorf("the %s around the bundle %w", l.name, cause)
	case errors.Is(err, io.ErrUnexpectedEOF), errors.Is(err, io.EOF):
		l.u.failure = fmt.Errorf("the %s around the bundle %w", l.name, cutShort)
	default:
		l.u.failure = fmt.Errorf("the %s around the bundle is damaged; send it again, as base64 or armored if the channel is for text", l.name)
	}
	return l.u.failure
}
