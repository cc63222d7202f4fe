package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"runtime/debug"
	"time"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/author/signing"
	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/display"
	"github.com/textaragent/textar-agent/internal/fetch"
	"github.com/textaragent/textar-agent/internal/text/safetext"
)

const (
	downloadTimeout = 30 * time.Minute
	downloadTries   = 7 // about 12 s of waiting
)

// maxKeyFileSize leaves room for an OpenPGP key with many certifications.
const maxKeyFileSize = 16 << 20

// inputName is what messages call a BUNDLE argument. It leaves out the parts
// of a URL that may hold credentials.
func inputName(arg string) string {
	if arg == "-" {
		return "stdin"
	}
	if fetch.IsURL(arg) {
		arg = fetch.Redact(arg)
	}
	return safetext.Escape(arg)
}

// readInput reads a BUNDLE argument whole: a path, an http(s) URL, or "-".
// Its errors carry their exit codes.
func (c *console) readInput(ctx context.Context, arg string, limit int64) ([]byte, error) {
	var data []byte
	var err error
	if fetch.IsURL(arg) {
		if err := fetch.CheckURL(arg); err != nil {
			return nil, withExit(exitUsage, err)
		}
		ctx, cancel := context.WithTimeout(ctx, downloadTimeout)
		defer cancel()
		bar := c.progress("downloading")
		defer bar.clear()
		retrying := func(cause error, wait time.Duration) {
			bar.clear()
			c.notef("%s: %v; trying again in %.1f s", inputName(arg), cause, wait.Seconds())
		}
		data, err = fetch.Get(ctx, arg, fetch.Options{MaxSize: limit, Progress: bar.update, OnRetry: retrying, Tries: downloadTries})
	} else {
		data, err = c.readFile(arg, limit)
	}
	if errors.Is(err, fetch.ErrTooLarge) {
		return nil, withExit(exitMalformed, fmt.Errorf("%s: larger than %s; raise limits.bundle_size in the policy", inputName(arg), display.Size(limit)))
	}
	if _, ok := errors.AsType[*fs.PathError](err); ok {
		return nil, fileError(arg, err)
	}
	return data, err
}

// readKeyFile reads a key, a signature or a passphrase from a path or "-".
// Failing to is bad usage.
func (c *console) readKeyFile(arg string) ([]byte, error) {
	if text := []byte(arg); signing.HoldsSigningKey(text) || signing.HoldsOtherSecret(text) {
		return nil, usagef("a secret key stands where the name of a file belongs; other users can see arguments, so keep it in a file")
	}
	data, err := c.readFile(arg, maxKeyFileSize)
	if errors.Is(err, fetch.ErrTooLarge) {
		err = errors.New("too large for a key or a signature; check the name")
	}
	if err != nil {
		return nil, withExit(exitUsage, fileError(arg, err))
	}
	return data, nil
}

// parseKeyFile is readKeyFile followed by parse, whose failure is bad usage too.
func (c *console) parseKeyFile[T any](arg string, parse func([]byte) (T, error)) (parsed T, err error) {
	text, err := c.readKeyFile(arg)
	if err != nil {
		return parsed, err
	}
	parsed, err = parse(text)
	if err != nil {
		return parsed, withExit(exitUsage, fileError(arg, err))
	}
	return parsed, nil
}

// fileError puts the user's name for a file before err, in place of any path
// that the system put there.
func fileError(arg string, err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	return fmt.Errorf("%s: %w", inputName(arg), err)
}

// readFile reads a path, or standard input for "-".
func (c *console) readFile(arg string, limit int64) ([]byte, error) {
	if arg == "-" {
		return readAtMost(c.in, limit)
	}
	f, err := os.Open(arg)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return readAtMost(f, limit)
}

// readAtMost reads r to its end, into one buffer of the right size if r is a file.
func readAtMost(r io.Reader, limit int64) ([]byte, error) {
	if f, ok := r.(*os.File); ok {
		if info, err := f.Stat(); err == nil && info.Mode().IsRegular() && info.Size() > 0 {
			if info.Size() > limit {
				return nil, fetch.ErrTooLarge
			}
			data := make([]byte, info.Size())
			aboutToFill(data)
			n, err := io.ReadFull(f, data)
			if errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, io.EOF) {
				err = nil
			}
			return data[:n], err
		}
	}
	return readStream(r, limit)
}

// readStream reads in chunks and joins them, giving each back to the system as
// it goes. A growing slice would take more than twice the memory.
func readStream(r io.Reader, limit int64) ([]byte, error) {
	const chunkSize, chunksHeld = 1 << 20, 16
	var chunks [][]byte
	var size int64
	for more := true; more; {
		chunk, err := io.ReadAll(io.LimitReader(r, chunkSize))
		if err != nil {
			return nil, err
		}
		if size += int64(len(chunk)); size > limit {
			return nil, fetch.ErrTooLarge
		}
		chunks, more = append(chunks, chunk), len(chunk) == chunkSize
	}
	data := make([]byte, 0, size)
	for i := range chunks {
		data, chunks[i] = append(data, chunks[i]...), nil
		if i%chunksHeld == chunksHeld-1 {
			debug.FreeOSMemory()
		}
	}
	return data, nil
}
