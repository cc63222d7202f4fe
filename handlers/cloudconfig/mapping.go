package cloudconfig

import (
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/internal/text/suggest"
)

// A pair is one key of a mapping, with its value. Both have the key's line.
type pair struct{ key, val value }

// pairs reads a mapping whose keys are the user's own.
func (v value) pairs() []pair {
	var all []pair
	for _, p := range v.Pairs() {
		all = append(all, pair{value{p.Key, v.r, aText}, value{p.Value, v.r, v.orText().entry}})
	}
	return all
}

// fields is a mapping with fixed keys, by the names that its shape gives them.
type fields map[string]value

// get returns the value of a key, which may be absent.
func (f fields) get(key string) value { return f[key] }

// fields reads a mapping with the keys of its shape, and reports any other key.
func (v value) fields() fields {
	known := v.orText().keys
	f := fields{}
	for _, p := range v.pairs() {
		name := strings.ReplaceAll(p.key.Raw(), "-", "_")
		if s := known[name]; s != nil && s.sameAs != "" {
			name = s.sameAs
		}
		_, twice := f[name]
		switch s := known[name]; {
		case twice:
			p.key.Fail("is given twice, in two spellings; keep %s", name)
		case s.isRead():
			p.val.shape = s
			f[name] = p.val
		case s == nil:
			p.key.unknownKey(name, known, v.Path == "")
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
			if ok = false; v.IsMap() || !v.Given() {
				v.Fail("needs the key %s", key)
			}
		}
	}
	return ok
}

func (v value) unknownKey(name string, here keys, atTop bool) {
	if v.r.count > maxProblems {
		v.Fail("unknown key") // nobody will see it, so spare the search
		return
	}
	known := here.read()
	near := nearest(name, known)
	// In a user, these two are more likely misspelt than misplaced.
	misplaced := !atTop && v.r.top.keys[name].isRead() && name != "password" && name != "user"
	switch {
	case name == "ssh_keys" && slices.Contains(known, "ssh_authorized_keys"):
		v.Fail("did you mean ssh_authorized_keys?")
	case misplaced:
		v.Fail("is a key of the top level; remove its indentation")
	case atTop && name != "passwd" && userKeys()[name].isRead():
		v.Fail("is a key of a user; indent it under an item of users")
	case near != "":
		v.Fail("did you mean %s?", near)
	case len(known) <= 10:
		v.Fail("unknown key; the keys here are %s", strings.Join(known, ", "))
	default:
		v.Fail("unknown key; check its spelling and indentation")
	}
}

// nearest returns the name that word was most likely meant to be, if any.
func nearest(word string, names []string) string {
	best := suggest.Closest(word, names)
	if word = strings.ToLower(word); len(word) < 4 || best != "" && suggest.Misspells(word, best) {
		return best
	}
	for _, name := range names {
		// The word may be the start of a name, as home is of homedir, or more than one, as username is.
		if strings.HasPrefix(name, word) || best == "" && strings.Contains(word, name) {
			return name
		}
	}
	return best
}
