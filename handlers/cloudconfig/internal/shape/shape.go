// Package shape describes which keys and types a cloud-config may have.
package shape

import (
	"cmp"
	"maps"
	"slices"
)

// A Shape says what may stand at a place in the document. Reading takes the
// keys of each mapping from it, and the JSON schema for editors is generated
// from it. The values themselves are checked by the module that reads them.
type Shape struct {
	// These are the scalars that are allowed. Text includes numbers and booleans,
	// which are taken as they are written.
	Text, Boolean, Number bool
	Words                 []string

	Item  *Shape // of a list's items, if a list is allowed
	Keys  Keys   // of a mapping with fixed keys, if one is allowed
	Entry *Shape // of the values of a mapping whose keys are the user's own

	// Indivisible says that a later part replaces a list or mapping, and does not add to it.
	Indivisible bool

	// At most one of these is set, for a key that is not read under its own name.
	SameAs  string // the key that it is another name for
	Warning string // why it is passed over
	Refusal string // why it is refused, and what to do instead
}

// Keys gives the shape of each key of a mapping. The names have underscores,
// and a document may have hyphens in their place.
type Keys map[string]*Shape

// The scalars.
var (
	Text   = &Shape{Text: true}
	Bool   = &Shape{Boolean: true}
	Number = &Shape{Number: true}
)

// OneOf is one of some words.
func OneOf(words ...string) *Shape { return &Shape{Words: words} }

// ListOf is a list.
func ListOf(item *Shape) *Shape { return &Shape{Item: item} }

// Object is a mapping with fixed keys.
func Object(k Keys) *Shape { return &Shape{Keys: k} }

// MapOf is a mapping whose keys are the user's own.
func MapOf(entry *Shape) *Shape { return &Shape{Entry: entry} }

// OneOrMore is a list, or one of its items alone.
func OneOrMore(item *Shape) *Shape { return Either(item, ListOf(item)) }

// Either allows each of the shapes. Of two lists or two mappings, the last counts.
func Either(shapes ...*Shape) *Shape {
	var all Shape
	for _, s := range shapes {
		all.Text, all.Boolean, all.Number = all.Text || s.Text, all.Boolean || s.Boolean, all.Number || s.Number
		all.Words = append(all.Words, s.Words...)
		all.Item, all.Entry = cmp.Or(s.Item, all.Item), cmp.Or(s.Entry, all.Entry)
		if s.Keys != nil {
			all.Keys = s.Keys
		}
	}
	return &all
}

// Indivisible is a list or a mapping that makes sense only as a whole, such as a command's arguments.
func Indivisible(s *Shape) *Shape {
	whole := *s
	whole.Indivisible = true
	return &whole
}

// SameAs is a key that is another name for one beside it.
func SameAs(key string) *Shape { return &Shape{SameAs: key} }

// Ignored is a key that passes with a warning, which says why it has no effect.
func Ignored(warning string) *Shape { return &Shape{Warning: warning} }

// Refused is a key that refuses the bundle with the given cause and remedy.
func Refused(message string) *Shape { return &Shape{Refusal: message} }

// Unsupported is a key that cloud-init acts on and we do not.
func Unsupported(instead string) *Shape {
	return Refused("this cloud-init key is not supported; " + instead)
}

// IsRead reports whether a module reads the key under this name.
func (s *Shape) IsRead() bool {
	return s != nil && s.SameAs == "" && s.Warning == "" && s.Refusal == ""
}

// Read returns the names of the keys that a module reads, sorted.
func (k Keys) Read() []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(k)), func(name string) bool { return !k[name].IsRead() })
}

// ActedOn returns the names of the keys that cloud-init would act on, sorted.
func (k Keys) ActedOn() []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(k)), func(name string) bool { return k[name].Warning != "" })
}
