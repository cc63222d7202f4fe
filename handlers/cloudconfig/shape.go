package cloudconfig

import (
	"cmp"
	"maps"
	"slices"
)

// A shape says what may stand at a place in the document. Reading takes the
// keys of each mapping from it, and the JSON schema for editors is generated
// from it. The values themselves are checked by the module that reads them.
type shape struct {
	// These are the scalars that are allowed. Text includes numbers and booleans,
	// which are taken as they are written.
	text, boolean, number bool
	words                 []string

	item  *shape // of a list's items, if a list is allowed
	keys  keys   // of a mapping with fixed keys, if one is allowed
	entry *shape // of the values of a mapping whose keys are the user's own

	// indivisible says that a later part replaces a list or mapping, and does not add to it.
	indivisible bool

	// At most one of these is set, for a key that is not read under its own name.
	sameAs  string // the key that it is another name for
	warning string // why it is passed over
	refusal string // why it is refused, and what to do instead
}

// keys gives the shape of each key of a mapping. The names have underscores,
// and a document may have hyphens in their place.
type keys map[string]*shape

// The scalars.
var (
	aText   = &shape{text: true}
	aBool   = &shape{boolean: true}
	aNumber = &shape{number: true}
)

func oneOf(words ...string) *shape { return &shape{words: words} }
func listOf(item *shape) *shape    { return &shape{item: item} }
func object(k keys) *shape         { return &shape{keys: k} }
func mapOf(entry *shape) *shape    { return &shape{entry: entry} }

// oneOrMore is a list, or one of its items alone.
func oneOrMore(item *shape) *shape { return either(item, listOf(item)) }

// either allows each of the shapes. Of two lists or two mappings, the last counts.
func either(shapes ...*shape) *shape {
	var all shape
	for _, s := range shapes {
		all.text, all.boolean, all.number = all.text || s.text, all.boolean || s.boolean, all.number || s.number
		all.words = append(all.words, s.words...)
		all.item, all.entry = cmp.Or(s.item, all.item), cmp.Or(s.entry, all.entry)
		if s.keys != nil {
			all.keys = s.keys
		}
	}
	return &all
}

// indivisible is a list or a mapping that makes sense only as a whole, such as a command's arguments.
func indivisible(s *shape) *shape {
	whole := *s
	whole.indivisible = true
	return &whole
}

// sameAs is a key that is another name for one beside it.
func sameAs(key string) *shape { return &shape{sameAs: key} }

// ignored is a key that passes with a warning, which says why it has no effect.
func ignored(warning string) *shape { return &shape{warning: warning} }

// refused is a key that refuses the bundle with the given cause and remedy.
func refused(message string) *shape { return &shape{refusal: message} }

// unsupported is a key that cloud-init acts on and we do not.
func unsupported(instead string) *shape {
	return refused("this cloud-init key is not supported; " + instead)
}

// isRead reports whether a module reads the key under this name.
func (s *shape) isRead() bool {
	return s != nil && s.sameAs == "" && s.warning == "" && s.refusal == ""
}

// read returns the names of the keys that a module reads, sorted.
func (k keys) read() []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(k)), func(name string) bool { return !k[name].isRead() })
}

// actedOn returns the names of the keys that cloud-init would act on, sorted.
func (k keys) actedOn() []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(k)), func(name string) bool { return k[name].warning != "" })
}
