package network

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/internal/text/suggest"
	"github.com/textaragent/textar-agent/internal/text/yamldoc"
)

// Parse reads an unsigned network-config document of version 1 or 2, with or
// without the "network" key around it, and validates it. What the model has no
// place for is dropped with a warning. The error joins values of type [*Error].
func Parse(data []byte) (*Config, error) {
	r := &reader{}
	r.document(r.open(data))
	for _, key := range r.beyond {
		r.warn(key, "is ignored, as it can only be used in a signed document")
	}
	return r.result()
}

// A reader builds a Config from one document, and collects its mistakes.
type reader struct {
	config Config
	errs   []error
	// signed makes an error of what would otherwise be dropped with a warning.
	signed bool
	// beyond holds the keys that netplan knows and the model does not.
	beyond []yamldoc.Value
	// lax holds the mistakes that are forgiven here, but not by netplan.
	lax []error
	// renderer is the daemon that the document asks for, if any.
	renderer Daemon
	// others holds the devices of kinds that the model lacks, such as Wi-Fi.
	others []otherDevice
	// warnings are those of config, with their places.
	warnings []*Error
}

func (r *reader) open(data []byte) yamldoc.Value {
	if len(data) > MaxSize {
		r.errs = append(r.errs, &Error{Message: fmt.Sprintf("the document is larger than %d KiB", MaxSize>>10)})
		data = nil
	}
	return yamldoc.Parse(data, yamldoc.Limits{Indicators: 40000, Expansion: 1 << 20, Unsigned: !r.signed}, func(p yamldoc.Problem) {
		if len(r.errs) < maxErrors {
			r.errs = append(r.errs, &Error{p.Line, p.Column, p.Message})
		}
	})
}

func (r *reader) result() (*Config, error) {
	err := errors.Join(r.errs...)
	if err == nil {
		err = r.config.Validate()
	}
	if err != nil {
		return nil, err
	}
	return &r.config, nil
}

func (r *reader) warn(v yamldoc.Value, message string) {
	if len(r.config.Warnings) < maxErrors {
		warning := errorAt(v, message)
		r.warnings, r.config.Warnings = append(r.warnings, warning), append(r.config.Warnings, warning.Error())
	}
}

func errorAt(v yamldoc.Value, message string) *Error {
	return &Error{v.Line, v.Column, v.Describe("%s", message)}
}

// document reads a whole document, and returns the part that is inside any "network" key.
func (r *reader) document(top yamldoc.Value) yamldoc.Value {
	body := top
	if wrapped := lookup(top, "network"); wrapped.Given() {
		body = wrapped
		for _, p := range top.Pairs() {
			if slices.Contains(strings.Fields("version config ethernets bonds bridges vlans "+otherSections), p.Key.Raw()) {
				p.Key.Fail(`stands beside "network", but belongs inside it; indent it`)
			} else if !p.Key.Is("network") {
				r.warn(p.Key, `is ignored, as it stands outside "network"`)
			}
		}
	}
	version, config := lookup(body, "version"), lookup(body, "config")
	switch {
	case config.Is("disabled") || body.Is("disabled"):
		r.config.Disabled = true
	case version.Is("1") || !version.Given() && config.Given():
		r.version1(body)
	case version.Is("2") || !version.Given():
		r.version2(body)
	default:
		version.Mismatch("1 or 2")
	}
	return body
}

// lookup returns the value of one key. It leaves a value that is no mapping,
// and a repeated key, for [reader.fields] to report.
func lookup(v yamldoc.Value, key string) yamldoc.Value {
	if v.IsMap() {
		for _, p := range v.PairsFunc(func(_, _ yamldoc.Pair) {}) {
			if p.Key.Is(key) {
				return p.Value
			}
		}
	}
	return yamldoc.Value{}
}

// keys says what to do with the value of each key of a mapping.
type keys map[string]func(yamldoc.Value)

// with adds one action for several keys, which are separated by blanks.
func (k keys) with(names string, action func(yamldoc.Value)) keys {
	for name := range strings.FieldsSeq(names) {
		k[name] = action
	}
	return k
}

func ignore(yamldoc.Value) {}

// set returns the action that reads a value into a field.
func set[T any](field *T, read func(yamldoc.Value) T) func(yamldoc.Value) {
	return func(v yamldoc.Value) { *field = read(v) }
}

// fields reads a mapping. A key that is a slip away from a known one is always
// an error, since a setting would be lost. Other unknown keys are errors if
// strict is set, and otherwise draw a warning.
func (r *reader) fields(v yamldoc.Value, strict bool, known keys) {
	for _, p := range v.Pairs() {
		if action := known[p.Key.Raw()]; action != nil {
			if p.Value.Given() {
				action(p.Value)
			}
			continue
		}
		if len(r.errs) >= maxErrors {
			return
		}
		switch near := suggest.Closest(p.Key.Raw(), slices.Sorted(maps.Keys(known))); {
		case near != "" && (strict || suggest.Misspells(p.Key.Raw(), near)):
			p.Key.Fail("is not a known key; did you mean %q?", near)
		case strict:
			p.Key.Fail("is not a known key here; check its spelling and its indentation")
		default:
			r.warn(p.Key, "is not a known key, and is ignored")
		}
	}
}

// words reads a list, or one string that is split at blanks and commas.
func words(v yamldoc.Value) []yamldoc.Value {
	if !v.IsScalar() {
		return v.List()
	}
	var parts []yamldoc.Value
	for word := range strings.FieldsSeq(strings.ReplaceAll(v.OneLine(), ",", " ")) {
		parts = append(parts, v.Part(word))
	}
	return parts
}

// each returns the action that appends the items of a list to a field.
func each[T any](field *[]T, read func(yamldoc.Value) T) func(yamldoc.Value) {
	return func(v yamldoc.Value) {
		for _, item := range words(v) {
			*field = append(*field, read(item))
		}
	}
}

// parsed reads a scalar with a function, and reports its error.
func parsed[T any](v yamldoc.Value, parse func(string) (T, error)) T {
	before := v.Problems()
	result, err := parse(strings.TrimSpace(v.Text()))
	if err != nil && v.Problems() == before {
		v.Fail("%v", err)
	}
	return result
}

// checked reads a string that must pass a test.
func checked(v yamldoc.Value, valid func(string) bool, problem string) string {
	return parsed(v, func(s string) (string, error) {
		if !valid(s) {
			return "", errors.New(problem)
		}
		return s, nil
	})
}

func readName(v yamldoc.Value) string { return checked(v, validName, "an interface's name "+nameRule) }
func readID(v yamldoc.Value) string   { return checked(v, validID, labelRule) }

func readPattern(v yamldoc.Value) string {
	return checked(v, validPattern, "not a name, or a pattern such as en*")
}

func readDomain(v yamldoc.Value) string { return checked(v, validDomain, "not a domain name") }
func readMAC(v yamldoc.Value) MAC       { return parsed(v, ParseMAC) }
func readAddr(v yamldoc.Value) netip.Addr {
	return parsed(v, ParseAddr)
}

// readGateway takes an empty string, 0.0.0.0 and :: for no gateway.
func readGateway(v yamldoc.Value) netip.Addr {
	if !v.Given() || v.Is("") || v.Is("0.0.0.0") || v.Is("::") {
		return netip.Addr{}
	}
	return readAddr(v)
}

func readPrefix(v yamldoc.Value, mask string) netip.Prefix {
	return parsed(v, func(s string) (netip.Prefix, error) { return ParsePrefix(s, mask) })
}

// readDestination reads where a route leads. The word "default" takes its
// family from the gateway, and an all-zero address needs no length.
func readDestination(v yamldoc.Value, mask string, via netip.Addr) netip.Prefix {
	switch {
	case v.Is("default") && via.Is6(), v.Is("::") && mask == "":
		return netip.PrefixFrom(netip.IPv6Unspecified(), 0)
	case v.Is("default"), v.Is("0.0.0.0") && mask == "":
		return netip.PrefixFrom(netip.IPv4Unspecified(), 0)
	}
	return readPrefix(v, mask).Masked()
}

func readNumber(v yamldoc.Value) uint32    { return uint32(v.Int(0, math.MaxUint32)) }
func readOptional(v yamldoc.Value) *uint32 { return new(readNumber(v)) }
func readVLANID(v yamldoc.Value) uint16    { return uint16(v.Int(0, 4094)) }
func readBool(v yamldoc.Value) bool        { return v.Bool(false) }
func readToggle(v yamldoc.Value) Toggle    { return toggle(v.Bool(false)) }

func toggle(on bool) Toggle {
	if on {
		return On
	}
	return Off
}

// need reports each of the keys that a mapping lacks, and whether it has them all.
func need(v yamldoc.Value, names ...string) bool {
	before := v.Problems()
	for _, name := range names {
		if !lookup(v, name).Given() {
			v.Fail("needs %q", name)
		}
	}
	return v.Problems() == before
}

// checkFamily reports a gateway that does not suit a route, at the route's own line.
func checkFamily(v yamldoc.Value, r Route) {
	if r.To.IsValid() && r.Via.IsValid() && r.To.Addr().Is4() != r.Via.Is4() {
		v.Fail("the gateway and the destination must both be IPv4, or both IPv6")
	}
}
