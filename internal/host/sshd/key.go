package sshd

import "strings"

// A KeyLine is a line of an authorized_keys file, in its parts.
type KeyLine struct {
	Options, Type string
	// Material is the key in base64. It is empty if the line holds no key.
	Material string
	Comment  string
}

// SplitKey splits a line. It does not decode the key, since sshd may know
// a kind that this program does not.
func SplitKey(line string) KeyLine {
	var k KeyLine
	if k.Type, line = cutWord(strings.TrimSpace(line)); strings.HasPrefix(k.Type, "#") {
		return KeyLine{}
	}
	if !isKeyType(k.Type) {
		k.Options = k.Type
		if k.Type, line = cutWord(line); !isKeyType(k.Type) {
			return KeyLine{}
		}
	}
	k.Material, k.Comment = cutWord(line)
	return k
}

func isKeyType(word string) bool {
	kind, _, _ := strings.Cut(word, "-")
	return kind == "ssh" || kind == "ecdsa" || kind == "sk" || kind == "rsa"
}

// cutWord splits text after its first word, which may hold blanks between quotes.
func cutWord(text string) (word, rest string) {
	var quoted, escaped bool
	for i, c := range []byte(text) {
		if !quoted && (c == ' ' || c == '\t') {
			return text[:i], strings.TrimLeft(text[i:], " \t")
		}
		quoted = quoted != (c == '"' && !escaped)
		escaped = c == '\\'
	}
	return text, ""
}
