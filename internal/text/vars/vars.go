// Package vars reads what a signer declares about a machine's values, and checks
// the values that a machine gives against that.
//
// Nobody signs a value. So whatever passes [Declaration.Check] is either one of
// the signer's own choices, or a single word that means nothing to YAML or to a
// shell and that cannot choose how many segments a path has.
package vars

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/internal/text/yamldoc"
)

const (
	// EntryType is the media type of a bundle's entry with declarations.
	EntryType = "text/x-textar-vars"
	// PartType is the media type of a MIME part with values, beside the bundle's part.
	PartType = "text/x-textar-values"
	// MaxSize bounds either document.
	MaxSize = 64 << 10
	// MaxLength bounds a value.
	MaxLength = 255
	// MaxCount bounds the values of one bundle.
	MaxCount = 256
)

// NameRule describes the names that [ValidName] accepts.
const NameRule = `at most 63 lower-case letters, digits and "_", with a letter first`

// ValidName reports whether a name keeps the [NameRule].
func ValidName(name string) bool {
	return len(name) <= 63 && yamldoc.IsWord(name, "_") && name == strings.ToLower(name) && name[0] >= 'a'
}

// NameOf returns the name that a key stands for. Platforms spell "node_role" as
// "Node-Role" and in other such ways.
func NameOf(key string) string {
	if !yamldoc.IsWord(key, "_-") {
		return key // Some other alphabets have letters whose lower case is in ASCII.
	}
	return strings.ToLower(strings.ReplaceAll(key, "-", "_"))
}

// KeyOf returns the key that stands for a name. If there are several, it is the
// name itself or else the first in sorted order.
func KeyOf(name string, keys []string) (key string, found bool) {
	keys = slices.DeleteFunc(slices.Clone(keys), func(key string) bool { return NameOf(key) != name })
	switch {
	case len(keys) == 0:
		return "", false
	case slices.Contains(keys, name):
		return name, true
	}
	return slices.Min(keys), true
}

// A Source is where a value has come from. These words are stored, and stand in JSON.
type Source string

// The sources.
const (
	FromFlag     Source = "--var"
	FromPart     Source = "user-data"
	FromPlatform Source = "platform"
	FromDefault  Source = "default"
)

// Describe returns the source as a message names it.
func (s Source) Describe() string {
	return map[Source]string{
		FromFlag: "--var", FromPart: "the user-data's " + PartType + " part",
		FromPlatform: "the platform's meta-data or tags", FromDefault: "the bundle's default",
	}[s]
}

// Given is a value as its source has given it. The zero Given stands for a value that nobody gives.
type Given struct {
	Text string `json:"value"`
	From Source `json:"from"`
}

// ParsePart reads a part of the type [PartType]. A null counts as not given.
func ParsePart(data []byte) (map[string]string, error) {
	var first error
	limits := yamldoc.Limits{Indicators: 5000, Expansion: MaxSize, Unsigned: true}
	doc := yamldoc.Parse(data, limits, func(p yamldoc.Problem) {
		if p.Line > 0 {
			p.Message = fmt.Sprintf("line %d: %s", p.Line, p.Message)
		}
		if first == nil {
			first = errors.New(p.Message)
		}
	})
	values := map[string]string{}
	for _, pair := range doc.Pairs() {
		name := NameOf(pair.Key.Raw())
		_, repeated := values[name]
		switch {
		case !ValidName(name):
			pair.Key.Fail("is not a name; use %s", NameRule)
		case repeated:
			pair.Key.Fail("is given twice, in two spellings; keep one")
		case pair.Value.Given():
			values[name] = pair.Value.Text()
		}
	}
	if first != nil {
		return nil, first
	}
	return values, nil
}

// Environment returns values as TEXTAR_VAR_NAME=value.
func Environment(values map[string]Value) (env []string) {
	for _, name := range slices.Sorted(maps.Keys(values)) {
		env = append(env, "TEXTAR_VAR_"+strings.ToUpper(name)+"="+values[name].Text)
	}
	return env
}
