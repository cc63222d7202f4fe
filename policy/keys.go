package policy

import (
	"path/filepath"
	"strings"

	"github.com/textaragent/textar-agent/verify"
)

// namedKey remembers the first use of a key's name.
type namedKey struct {
	at  place
	key *verify.Key
}

func readKeys(v value) {
	if !v.dropIn {
		v.keysAt = v.place()
	}
	if !v.list(readKey) {
		v.keysUnsure = true
	}
}

func readKey(item value) {
	var key Key
	present, ok := item.mapping(fields{
		"name":  func(v value) { key.Name = readKeyName(v) },
		"file":  func(v value) { key.Public = readKeyFile(v) },
		"key":   func(v value) { key.Public = readKeyText(v) },
		"paths": func(v value) { key.Paths = v.globs() },
		"types": func(v value) { key.Types = v.mediaTypes() },

		"expires": func(v value) { key.Expires = v.time() },
	})
	if ok && present["file"] == present["key"] {
		item.fail("a key has either file, with a path, or key, with the text; give exactly one")
	}
	if len(key.Public) == 0 {
		item.keysUnsure = true
		return
	}

	if key.Name == "" {
		key.Name = key.Public[0].ID()
	} else if first, taken := item.keyNames[key.Name]; !taken {
		item.keyNames[key.Name] = namedKey{item.place(), key.Public[0]}
	} else if !key.holds(first.key) {
		item.fail("another key is named %q, at %s; rename one, so that plans show who signed", key.Name, first.at)
	}
	item.policy.Keys = append(item.policy.Keys, key)
}

func readKeyName(v value) string {
	name := v.label()
	if strings.Contains(name, ",") {
		v.fail("a name cannot hold a comma, which separates signers in lists; remove it")
	}
	return name
}

func readKeyFile(v value) []*verify.Key {
	if v.rotation {
		v.fail("a rotation cannot name a file, which the signatures would not cover; write key, with the key's text")
		return nil
	}
	// Key text here must not reach a message as a file name: it may be secret.
	if text := v.node.Raw(); strings.Contains(text, "\n") || len(text) >= 56 && strings.HasPrefix(text, "RW") && filepath.Ext(text) == "" {
		v.fail("this looks like a key's text, not a path; write key in place of file")
		return nil
	}
	path := v.hostFile()
	if path == "" {
		return nil
	}
	if keys, read := v.keyFiles[path]; read { // an alias can name it many times over
		return keys
	}
	v.own(path)
	v.keyFiles[path] = nil
	text, err := v.readFile(path)
	if err != nil {
		v.fail("%q cannot be read: %v; give a path that is absolute, or relative to this file", path, err)
		return nil
	}
	keys, err := verify.ParseKeys(text)
	if err != nil {
		v.fail("%q: %v", path, err)
	}
	v.keyFiles[path] = keys
	return keys
}

func readKeyText(v value) []*verify.Key {
	text := v.word()
	if text == "" {
		return nil
	}
	keys, err := verify.ParseKeys([]byte(text))
	switch {
	case err == nil:
	case strings.Contains(text, " -----END "), strings.HasPrefix(text, "untrusted comment:") && strings.Contains(text, " RW"):
		v.fail(`YAML has joined the key's lines into one; write "key: |", with the lines indented beneath it`)
	case filepath.Ext(text) == ".pub", filepath.Ext(text) == ".asc", filepath.Ext(text) == ".gpg":
		v.fail("this looks like a path, not a key's text; write file in place of key")
	default:
		v.fail("%v", err)
	}
	return keys
}
