package fetch

import (
	"crypto/tls"
	"errors"
	"net"
	"net/url"
	"strings"
	"syscall"
)

// IsURL reports whether s is meant as an http or https URL rather than a path.
func IsURL(s string) bool {
	scheme, _, ok := strings.Cut(s, "://")
	return ok && (strings.EqualFold(scheme, "http") || strings.EqualFold(scheme, "https"))
}

// CheckURL says why [Get] could not use s, without quoting it.
func CheckURL(s string) error {
	if !IsURL(s) {
		return errors.New("the URL must start with http:// or https://")
	}
	if u, err := url.Parse(s); err != nil || u.Hostname() == "" {
		return errors.New("the URL is not valid; check its host and port, and percent-encode special characters")
	}
	return nil
}

// Redact returns the URL without its user, password, query and fragment.
func Redact(s string) string {
	u, err := url.Parse(s)
	if err != nil || u.Opaque != "" {
		return "(invalid URL)"
	}
	return (&url.URL{Scheme: u.Scheme, Host: u.Host, Path: u.Path, RawPath: u.RawPath}).String()
}

// Name returns what messages about a download may show of its URL.
func (opt Options) Name(s string) string {
	if u, err := url.Parse(s); err == nil && u.Opaque == "" && opt.HidePath {
		return u.Scheme + "://" + u.Host
	}
	return Redact(s)
}

// scrub drops what net/http quotes in its errors: the whole URL, and pieces of
// a malformed reply.
func scrub(err error) error {
	if outer, ok := errors.AsType[*url.Error](err); ok {
		err = outer.Err
	}
	if _, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return err
	}
	// The resolver keeps only the text of its own failure to connect.
	if lookup, ok := errors.AsType[*net.DNSError](err); ok && strings.HasSuffix(lookup.Err, syscall.ENETUNREACH.Error()) {
		err = reworded{err.Error(), errors.Join(err, syscall.ENETUNREACH)}
	}
	if before, _, quotes := strings.Cut(err.Error(), `"`); quotes {
		return reworded{strings.TrimRight(before, ": "), err}
	}
	return err
}

// reworded is an error whose cause is there for errors.Is, but is not printed.
type reworded struct {
	text  string
	cause error
}

func (e reworded) Error() string { return e.text }
func (e reworded) Unwrap() error { return e.cause }
