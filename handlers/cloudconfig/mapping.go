package cloudconfig

import (
	"strings"

	"github.com/textaragent/textar-agent/internal/text/yamldoc"
)

// A pair is one key of a mapping, with its value. Both have the key's line.
type pair struct{ key, val value }

// pairs reads a mapping whose keys are the user's own, from every part.
func (v value) pairs() (all []pair) {
	index := map[string]int{}
	for _, layer := range v.layers() {
		for _, p := range layer.rawPairs() {
			p.val.checkLoss(p.key.Raw())
			if i, seen := index[p.key.Raw()]; seen {
				all[i] = pair{p.key, p.val.over(all[i].val)}
			} else {
				index[p.key.Raw()], all = len(all), append(all, p)
			}
		}
	}
	return all
}

func (v value) rawPairs() []pair {
	wrap := func(p yamldoc.Pair) pair {
		return pair{value{Value: p.Key, r: v.r, shape: aText}, value{Value: p.Value, r: v.r, shape: v.orText().entry}}
	}
	var all []pair
	for _, p := range v.PairsFunc(func(first, again yamldoc.Pair) { wrap(again).repeats(wrap(first).val) }) {
		all = append(all, wrap(p))
	}
	return all
}

// repeats reports a key that has been given before, with the value first.
func (p pair) repeats(first value) {
	switch {
	case p.val.Equal(first.Value):
		p.key.warn("is given twice, with the same value; keep one")
	case p.key.Path != first.Path:
		p.key.Fail("is given twice, in two spellings and with different values; keep one")
	default:
		p.key.Fail("is given twice, here and on line %d, with different values; merge them, or keep one", first.Line)
	}
}

// fields is a mapping with fixed keys, by the names that its shape gives them.
type fields map[string]value

// get returns the value of a key, which may be absent.
func (f fields) get(key string) value { return f[key] }

// fields reads a mapping with the keys of its shape from every part, and deals with any other key.
func (v value) fields() fields {
	f := fields{}
	for _, layer := range v.layers() {
		f.merge(layer.ownFields())
	}
	return f
}

func (v value) ownFields() fields {
	known := v.orText().keys
	f := fields{}
	for _, p := range v.rawPairs() {
		name := strings.ReplaceAll(p.key.Raw(), "-", "_")
		if s := known[name]; s != nil && s.sameAs != "" {
			name = s.sameAs
		}
		first, twice := f[name]
		switch s := known[name]; {
		case twice:
			p.repeats(first)
		case s.isRead():
			p.val.shape = s
			p.val.checkLoss(name)
			f[name] = p.val
		case s == nil:
			p.unknownKey(name, known, v.Path == "")
		case s.warning != "":
			p.key.warn("%s", s.warning)
		default:
			p.key.Fail("%s", s.refusal)
		}
	}
	return f
}

// need reports each of keys that the mapping v lacks.
func (f fields) need(v value, keys ...string) bool {
	ok := true
	for _, key := range keys {
		if !f.get(key).Given() {
			ok = false
			if v.IsMap() || !v.Given() {
				v.Fail("needs the key %s", key)
			}
		}
	}
	return ok
}
