package vars

import (
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/textaragent/textar-agent/internal/text/facts"
	"github.com/textaragent/textar-agent/internal/text/yamldoc"
)

// A Type is a kind of value. Without one, a value is text.
type Type string

// The types.
const (
	IP       Type = "ip"
	CIDR     Type = "cidr"
	Hostname Type = "hostname"
	Bool     Type = "bool"
	Int      Type = "int"
)

// A Value has passed a declaration's check, and is in its type's standard form.
type Value struct {
	Text string
	Type Type
}

// A Declaration says what one value may be. One that has only a name allows any
// text that keeps the rule for facts and is no [Keyword].
type Declaration struct {
	Name string
	Line int
	Type Type
	// OneOf lists the signer's choices, if there are any.
	OneOf []string
	// Default is empty if there is none. Optional allows the value to be missing.
	Default  string
	Optional bool

	min, max int64
	// pattern is the signer's text, and whole matches it against all of a value.
	pattern string
	whole   *regexp.Regexp
}

// Check returns a value in its standard form. Otherwise the error says what is
// allowed, in words that follow "it has to be". It does not quote the value.
func (d *Declaration) Check(text string) (Value, error) {
	text, ok := d.standardForm(text)
	switch {
	case !ok:
	case d.OneOf != nil && !slices.Contains(d.OneOf, text):
	case d.whole != nil && !d.whole.MatchString(text):
	default:
		return Value{text, d.Type}, nil
	}
	return Value{}, errors.New(d.Allowed())
}

// standardForm reports whether a text is of the declaration's type, and returns the one way to write it.
func (d *Declaration) standardForm(text string) (standard string, ok bool) {
	switch d.Type {
	case IP:
		addr, err := netip.ParseAddr(text)
		return padColons(addr.String()), err == nil && addr.Zone() == "" // A zone may hold any character.
	case CIDR:
		prefix, err := netip.ParsePrefix(text)
		return padColons(prefix.String()), err == nil
	case Hostname:
		return strings.ToLower(text), isHostname(text) && !Keyword(text)
	case Bool:
		truth, known := truths[strings.ToLower(text)]
		return strconv.FormatBool(truth), known
	case Int:
		n, err := strconv.ParseInt(text, 10, 64)
		return strconv.FormatInt(n, 10), err == nil && d.min <= n && n <= d.max
	}
	return text, d.OneOf != nil || facts.Valid(text) && !Keyword(text)
}

var truths = map[string]bool{"true": true, "yes": true, "on": true, "1": true, "false": false, "no": false, "off": false, "0": false}

// Keyword reports whether YAML reads a word as null or as a boolean. Where text is
// expected, such a word would drop a setting or switch it.
func Keyword(text string) bool {
	return slices.Contains([]string{"null", "true", "false", "yes", "no", "on", "off"}, strings.ToLower(text))
}

// padColons writes out a zero at either end of an IPv6 address. To YAML, a colon
// in those places would make a key.
func padColons(address string) string {
	if strings.HasPrefix(address, ":") {
		address = "0" + address
	}
	if strings.HasSuffix(address, ":") {
		address += "0"
	}
	return address
}

func isHostname(text string) bool {
	return len(text) <= 253 && !slices.ContainsFunc(strings.Split(text, "."), func(label string) bool {
		return len(label) > 63 || !yamldoc.IsWord(label, "-") || strings.HasSuffix(label, "-")
	})
}

// Allowed describes the values that pass, in words that follow "it has to be".
func (d *Declaration) Allowed() string {
	if d.OneOf != nil {
		return fmt.Sprintf("one of %.1000s", strings.Join(d.OneOf, ", "))
	}
	const noKeyword = "not null, true, false, yes, no, on or off"
	allowed := map[Type]string{
		"":       facts.Rule + ", and " + noKeyword,
		IP:       "an IP address with no zone",
		CIDR:     "an IP address with a prefix length, such as 192.0.2.10/24",
		Hostname: "a host name, and " + noKeyword,
		Bool:     "true or false",
		Int:      fmt.Sprintf("a whole number from %d to %d", d.min, d.max),
	}[d.Type]
	if d.whole != nil {
		return fmt.Sprintf("a match for the pattern %.1000s, and %s", d.pattern, allowed)
	}
	return allowed
}
