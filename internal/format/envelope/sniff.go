package envelope

import (
	"bufio"
	"bytes"
	"io"
	"slices"
	"strings"
	"unicode"
)

const (
	magic = `{"format":"textar/1"`
	// sniffSize is how much of a stream is looked at to tell what it is.
	sniffSize = 4096

	layerGzip    = "gzip"
	layerBase64  = "base64"
	layerAge     = "age encryption"
	layerOpenPGP = "OpenPGP encryption"
)

// wrapper is one kind of layer.
type wrapper struct {
	name  string
	match func(head []byte) bool
	open  func(u *unwrapper, r *bufio.Reader) (io.Reader, error)
}

// sniff returns the wrapper that head is the start of.
func sniff(head []byte) (wrapper, bool) {
	// Those that are guesses come last.
	for _, w := range [...]wrapper{
		{layerGzip, startsWith(gzipMagic), openGzip},
		{"zstd", isZstd, openZstd},
		{layerAge, startsWith("age-encryption.org/"), openAge},
		{layerAge, startsWith("-----BEGIN AGE ENCRYPTED FILE-----"), openArmoredAge},
		{layerOpenPGP, startsWith("-----BEGIN PGP MESSAGE-----"), openArmoredOpenPGP},
		{layerOpenPGP, isOpenPGP, openOpenPGP},
		{layerBOM, startsWith(bom), skipBOM},
		{"UTF-16", startsWith("\xFF\xFE", "\xFE\xFF", "{\x00\"\x00", "\x00{\x00\""), openUTF16},
		{"blank lines", startsBlank, skipBlank},
		{"MIME", isMIME, openMIME},
		{layerBase64, isBase64, openBase64},
	} {
		if w.match(head) {
			return w, true
		}
	}
	return wrapper{}, false
}

// startsWith makes a test for any of some prefixes.
func startsWith(prefixes ...string) func([]byte) bool {
	return func(head []byte) bool {
		return slices.ContainsFunc(prefixes, func(prefix string) bool { return bytes.HasPrefix(head, []byte(prefix)) })
	}
}

// meantAsBundle reports whether head starts a bundle, or a poor attempt at
// one. Other JSON that merely quotes a bundle has backslashes in the way.
func meantAsBundle(head []byte) bool {
	if !bytes.HasPrefix(head, []byte("{")) {
		return false
	}
	bare := strings.Map(func(r rune) rune {
		if unicode.IsSpace(r) || strings.ContainsRune(`"'“”‘’`, r) {
			return -1
		}
		return unicode.ToLower(r)
	}, string(head))
	first, _, _ := strings.Cut(bare[1:], "{")
	return strings.Contains(","+first, ",format:textar") ||
		strings.HasPrefix(first, "filename:") && bytes.Contains(head, []byte("}\nX")) ||
		len(head) >= len(`{"format"`) && strings.HasPrefix(magic, string(head))
}
