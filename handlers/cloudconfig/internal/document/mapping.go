package document

import (
	"strings"

	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/shape"
	"github.com/textaragent/textar-agent/internal/text/yamldoc"
)

// A Pair is one key of a mapping, with its value. Both have the key's line.
type Pair struct{ Key, Val Value }

// Entries reads a mapping whose keys are the user's own, from every part.
func (v Value) Entries() (all []Pair) {
	index := map[string]int{}
	for _, layer := range v.Layers() {
		for _, p := range rawPairs(layer) {
			checkLoss(p.Val, p.Key.Raw())
			if i, seen := index[p.Key.Raw()]; seen {
				all[i] = Pair{p.Key, p.Val.Over(all[i].Val)}
			} else {
				index[p.Key.Raw()], all = len(all), append(all, p)
			}
		}
	}
	return all
}

func rawPairs(v Value) []Pair {
	wrap := func(p yamldoc.Pair) Pair {
		return Pair{Value{Value: p.Key, r: v.r, Shape: shape.Text}, Value{Value: p.Value, r: v.r, Shape: orText(v).Entry}}
	}
	var all []Pair
	for _, p := range v.PairsFunc(func(first, again yamldoc.Pair) { wrap(again).repeats(wrap(first).Val) }) {
		all = append(all, wrap(p))
	}
	return all
}

// repeats reports a key that has been given before, with the value first.
func (p Pair) repeats(first Value) {
	switch {
	case p.Val.Equal(first.Value):
		p.Key.Warn("is given twice, with the same value; keep one")
	case p.Key.Path != first.Path:
		p.Key.Fail("is given twice, in two spellings and with different values; keep one")
	default:
		p.Key.Fail("is given twice, here and on line %d, with different values; merge them, or keep one", first.Line)
	}
}

// Fields is a mapping with fixed keys, by the names that its shape gives them.
type Fields map[string]Value

// Get returns the value of a key, which may be absent.
func (f Fields) Get(key string) Value { return f[key] }

// Fields reads a mapping with the keys of its shape from every part, and deals with any other key.
func (v Value) Fields() Fields {
	f := Fields{}
	for _, layer := range v.Layers() {
		f.Merge(ownFields(layer))
	}
	return f
}

func ownFields(v Value) Fields {
	known := orText(v).Keys
	f := Fields{}
	for _, p := range rawPairs(v) {
		name := strings.ReplaceAll(p.Key.Raw(), "-", "_")
		if s := known[name]; s != nil && s.SameAs != "" {
			name = s.SameAs
		}
		first, twice := f[name]
		switch s := known[name]; {
		case twice:
			p.repeats(first)
		case s.IsRead():
			p.Val.Shape = s
			checkLoss(p.Val, name)
			f[name] = p.Val
		case s == nil:
			p.unknownKey(name, known, v.Path == "")
		case s.Warning != "":
			p.Key.Warn("%s", s.Warning)
		default:
			p.Key.Fail("%s", s.Refusal)
		}
	}
	return f
}

// Need reports each of keys that the mapping v lacks.
func (f Fields) Need(v Value, keys ...string) bool {
	ok := true
	for _, key := range keys {
		if !f.Get(key).Given() {
			ok = false
			if v.IsMap() || !v.Given() {
				v.Fail("needs the key %s", key)
			}
		}
	}
	return ok
}
