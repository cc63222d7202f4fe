package signing

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/textaragent/textar-agent/internal/format/envelope"
	"github.com/textaragent/textar-agent/internal/text/savedtext"
	"github.com/textaragent/textar-agent/textar"
	"github.com/textaragent/textar-agent/verify"
)

// maxSignatures is how many bundle signatures the agent accepts.
const maxSignatures = 16

// ErrAlreadySigned reports that the signature would add nothing.
var ErrAlreadySigned = errors.New("already signed with this key")

// A BundleError says why a bundle cannot be signed as it stands.
type BundleError struct{ Err error }

func (e *BundleError) Error() string { return e.Err.Error() }
func (e *BundleError) Unwrap() error { return e.Err }

// DraftOptions say how a bundle is readied for signing.
type DraftOptions struct {
	// Replace drops the bundle signatures that are there.
	Replace bool
	// Detached means that the signature exists already, so the bytes may not
	// be tidied.
	Detached bool
}

// A Draft is a bundle that is ready for one more signature.
type Draft struct {
	// Message is what the signature must be over.
	Message []byte
	// Bundle is the bundle as it was read, before any repair.
	Bundle *textar.Bundle
	// Repairs names what was changed to undo an editor's work.
	Repairs []string
	// Dropped counts the signatures that Replace removed.
	Dropped int
	// Warnings are for the person who signs.
	Warnings []textar.Warning
}

// NewDraft checks a bundle and works out the bytes to sign. Every error is a
// [*BundleError].
func NewDraft(data []byte, opt DraftOptions) (*Draft, error) {
	d := new(Draft)
	if err := d.prepare(data, opt); err != nil {
		return nil, &BundleError{err}
	}
	return d, nil
}

func (d *Draft) prepare(data []byte, opt DraftOptions) error {
	// The agent removes these before it verifies, so they must not be signed.
	text := savedtext.UTF8(data)
	if len(text) != len(data) {
		d.Repairs = append(d.Repairs, "a byte order mark or UTF-16")
	}
	if trimmed := bytes.TrimLeft(text, " \t\r\n"); len(trimmed) != len(text) {
		text, d.Repairs = trimmed, append(d.Repairs, "blank lines at the top")
	}
	if !bytes.HasPrefix(text, []byte("{")) {
		return whyNotBundle(data)
	}
	b, err := textar.Parse(text, 0)
	if err != nil {
		return err
	}
	if len(b.Unsupported) > 0 {
		return fmt.Errorf("the agent does not know the feature %q and would refuse the bundle; remove it", b.Unsupported[0])
	}
	d.Bundle, d.Warnings = b, b.Warnings

	kept := bundleSignatures(b)
	if opt.Replace {
		text, d.Dropped, kept = withoutSignatures(b), len(kept), nil
	}
	if len(kept) >= maxSignatures {
		return fmt.Errorf("the bundle has %d signatures, and the agent accepts no more than %d; start again with --replace", len(kept), maxSignatures)
	}
	if !bytes.HasSuffix(text, []byte("\n")) {
		// Use the declared line end, unless the text ends in a CR: that one is
		// already the first half of the line end.
		end := "\n"
		if b.Control.Newlines != "" && !bytes.HasSuffix(text, []byte("\r")) {
			end = b.Control.Newlines
		}
		text, d.Repairs = append(slices.Clip(text), end...), append(d.Repairs, "no last newline")
	}
	if !opt.Detached && convertedToCRLF(b, kept) {
		// After one CR was removed, the agent would take the bundle for
		// converted and remove another, so the signature would not match.
		if first, _, _ := bytes.Cut(text, []byte("\n")); bytes.HasSuffix(first, []byte("\r\r")) {
			return &textar.Error{Line: 1, Msg: "the line ends in CR CR LF, so the line ends were converted twice; get the original, or save it with LF line ends"}
		}
		text, d.Repairs = bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n")), append(d.Repairs, "CRLF line ends")
	}
	if opt.Detached && len(d.Repairs) > 0 {
		return fmt.Errorf("the bundle was saved with %s, so a signature of the file as it is would not verify; save it as plain UTF-8 that starts with { and ends with a newline, and sign that", d.Repairs[0])
	}
	d.Message = text

	if len(kept) > 0 && !isBundleSignature(b.Entries[len(b.Entries)-1]) {
		const cutBack = "entries were appended after this signature, and anyone can cut the bundle back to it and have the shorter bundle accepted; sign with --replace to rule that out"
		d.Warnings = append(d.Warnings, textar.Warning{Line: kept[len(kept)-1].Line, Msg: cutBack})
	}
	return nil
}

func whyNotBundle(data []byte) error {
	const size = 256 << 20
	opened, err := envelope.Unwrap(data, envelope.Options{MaxSize: size})
	switch {
	case errors.Is(err, envelope.ErrNoKey):
		return errors.New("the bundle is sealed; sign the plain bundle first, then seal it")
	case err == nil && len(opened.Layers) > 0:
		return fmt.Errorf("the bundle is wrapped (%s); sign the plain bundle first, then seal it", opened.Layers[0])
	}
	return errors.New(`not a textar bundle, which starts with {"format":"textar/1"; make one with textar-agent pack`)
}

func isBundleSignature(e *textar.Entry) bool {
	return e.Name == "." && e.Type.IsSignature()
}

func bundleSignatures(b *textar.Bundle) []*textar.Entry {
	return slices.DeleteFunc(slices.Clone(b.Entries), func(e *textar.Entry) bool { return !isBundleSignature(e) })
}

func withoutSignatures(b *textar.Bundle) []byte {
	kept := make([]byte, 0, len(b.Data))
	from, keeping := int64(0), true
	for _, e := range b.Entries {
		if keeping {
			kept = append(kept, b.Data[from:e.Offset]...)
		}
		from, keeping = e.Offset, !isBundleSignature(e)
	}
	if keeping {
		kept = append(kept, b.Data[from:]...)
	}
	return kept
}

// convertedToCRLF reports whether an editor changed the line ends, and undoing
// that harms no signature. One whose own header ends in a bare LF was appended
// after the change, so it is over the CRLF form.
func convertedToCRLF(b *textar.Bundle, signatures []*textar.Entry) bool {
	endsInCR := func(offset int64) bool {
		line, _, _ := bytes.Cut(b.Data[offset:], []byte("\n"))
		return bytes.HasSuffix(line, []byte("\r"))
	}
	return b.Control.Newlines == "" && endsInCR(0) &&
		!slices.ContainsFunc(signatures, func(e *textar.Entry) bool { return !endsInCR(e.Offset) })
}

// Signed is a bundle with its new signature.
type Signed struct {
	Data  []byte
	KeyID string
	// Verified is false when no public key was at hand to check with.
	Verified bool
	// Count is the number of bundle signatures, the new one included.
	Count int
}

// Append adds sig to the draft, and checks the result as the agent will, with
// the signer's own key and any others given.
func (d *Draft) Append(sig *Signature, others []*verify.Key, now time.Time) (*Signed, error) {
	data := fmt.Appendf(slices.Clip(d.Message), "{\"filename\":\".\",\"type\":%q}\n", sig.Type)
	for line := range bytes.Lines(sig.Text) {
		data = append(append(data, 'X'), line...)
	}
	data = append(data, '\n')

	b, err := textar.Parse(data, 0)
	if err != nil {
		return nil, &BundleError{fmt.Errorf("with a signature at its end the bundle would be malformed: %w", err)}
	}
	result := verify.Check(b, slices.Concat(sig.Keys, others, carriedKeys(b.Entries[:len(b.Entries)-1])), now)
	newest := b.Entries[len(b.Entries)-1]
	signed := &Signed{Data: data, Count: len(bundleSignatures(b))}
	var key *verify.Key
	for _, s := range result.Signatures {
		if s.Entry != newest {
			if err := checkEarlier(b, s); err != nil {
				return nil, &BundleError{err}
			}
			continue
		}
		switch {
		case s.Status == verify.Good:
			key = s.Key
		case s.Status == verify.Malformed:
			return nil, fmt.Errorf("the signature is malformed: %s", s.Reason)
		case s.Status == verify.Bad, overOtherBytes(sig.Text, d.Message):
			return nil, errors.New("the signature is not over this bundle as it stands; sign the very file again, with any signatures that it is to keep")
		case s.Key != nil || len(sig.Keys) > 0:
			return nil, fmt.Errorf("the agent would not count this signature: %s", s.Reason)
		}
		signed.KeyID, signed.Verified = s.KeyID, key != nil
	}
	if addsNothing(b, result, key) {
		return nil, ErrAlreadySigned
	}
	return signed, nil
}

// Reuse returns the draft followed by tail, if tail is just one good signature of
// it by the key or subkey that made sig, as Append writes one. Otherwise it returns nil.
func (d *Draft) Reuse(tail []byte, sig *Signature, now time.Time) *Signed {
	// Whatever is not the text of a signature is lost here, and so shows below.
	earlier := &Signature{Type: sig.Type, Keys: sig.Keys}
	for line := range bytes.Lines(tail) {
		if text, ok := bytes.CutPrefix(line, []byte("X")); ok {
			earlier.Text = append(earlier.Text, text...)
		}
	}
	signed, _ := d.Append(earlier, nil, now) // nil if it does not count
	if signed == nil || !bytes.Equal(signed.Data[len(d.Message):], tail) {
		return nil
	}
	// An OpenPGP key brings all its subkeys, and the earlier one may be on its way out.
	fresh, _ := d.Append(sig, nil, now)
	if fresh == nil || fresh.KeyID != signed.KeyID {
		return nil
	}
	return signed
}

// carriedKeys returns the public keys that the SSH signatures among entries carry.
// They prove nothing about the signer, but reveal a signature that an edit has broken.
func carriedKeys(entries []*textar.Entry) (keys []*verify.Key) {
	for _, e := range entries {
		if e.Type.MediaType() != string(typeSSH) {
			continue
		}
		if sig, err := sshSignature(e.Bytes()); err == nil {
			keys = append(keys, sig.Keys...)
		}
	}
	return keys
}

// checkEarlier refuses to add to a signature that would get the bundle refused.
func checkEarlier(b *textar.Bundle, s verify.Signature) error {
	problem := &textar.Error{Line: s.Entry.Line, Name: s.Entry.Name}
	remedy := "sign with --replace to drop the old signatures"
	if !isBundleSignature(s.Entry) {
		remedy = "make it again, or remove it"
	}
	switch {
	case s.Status == verify.Malformed:
		problem.Msg = fmt.Sprintf("this signature is malformed (%s); %s", s.Reason, remedy)
	case s.Status == verify.Bad,
		s.Key == nil && isBundleSignature(s.Entry) && overOtherBytes(s.Entry.Bytes(), b.Data[:s.Entry.Offset]):
		problem.Msg = "what this signature covers was changed after it was made; " + remedy
	default:
		return nil
	}
	return problem
}

// addsNothing reports whether the last signature of b repeats one that already
// covers every entry. key made it, and is nil when unknown.
func addsNothing(b *textar.Bundle, result *verify.Result, key *verify.Key) bool {
	earlier, newest := b.Entries[:len(b.Entries)-1], b.Entries[len(b.Entries)-1]
	for _, e := range slices.Backward(earlier) {
		if !isBundleSignature(e) {
			break
		}
		if bytes.Equal(e.Bytes(), newest.Bytes()) || key != nil && slices.ContainsFunc(result.Signatures, func(s verify.Signature) bool {
			return s.Entry == e && s.Status == verify.Good && s.Key.Fingerprint() == key.Fingerprint()
		}) {
			return true
		}
	}
	return false
}
