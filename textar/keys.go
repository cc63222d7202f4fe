package textar

import (
	"bytes"
	"fmt"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/internal/text/suggest"
)

func entryKeys() []string {
	return []string{
		"filename", "type", "prefix", "base64", "jsonline", "jsonmulti", "longlines",
		"aclunix", "owner", "aclposix1e", "aclnfsv4", "xattr", "features",
	}
}

// checkCase refuses a key that other JSON readers would take for a known one.
func checkCase(key []byte, known []string) error {
	for _, k := range known {
		if string(key) != k && strings.EqualFold(string(key), k) {
			return fmt.Errorf("the key %s is in the wrong case; write %q", quoteKey(key), k)
		}
	}
	return nil
}

// checkRestrictive refuses an unknown key that looks meant to restrict access.
// To ignore it would leave a secret readable.
func checkRestrictive(key []byte) error {
	var right string
	switch plain := plainKey(key); {
	case slices.Contains([]string{"mode", "filemode", "chmod", "perm", "perms", "umask", "unixacl", "unixmode"}, plain),
		misspells(key, "aclunix"), misspells(key, "permissions"):
		right = `"aclunix", as in "aclunix":"0640"`
	case slices.Contains([]string{"user", "username", "uname", "uid", "group", "groupname", "gname", "gid", "chown", "ownership"}, plain),
		misspells(key, "owner"):
		right = `"owner", as in "owner":["user","group"]`
	case plain == "acl" || plain == "acls":
		right = `"aclunix", "aclposix1e" or "aclnfsv4"`
	case plain == "posixacl" || misspells(key, "aclposix1e"):
		right = `"aclposix1e"`
	case misspells(key, "aclnfsv4"):
		right = `"aclnfsv4"`
	default:
		return nil
	}
	return fmt.Errorf("the key %s is unknown, and looks meant to restrict access; use %s", quoteKey(key), right)
}

// separators removes what may stand between the words of a key.
var separators = strings.NewReplacer("_", "", "-", "", " ", "")

func plainKey(key []byte) string { return strings.ToLower(separators.Replace(string(key))) }

// misspells reports whether key is a slip or two away from want.
func misspells(key []byte, want string) bool {
	return len(want)-2 <= len(key) && len(key) <= len(want)+4 && suggest.Misspells(plainKey(key), plainKey([]byte(want)))
}

func hasFilename(members []member) bool {
	return slices.ContainsFunc(members, func(m member) bool { return bytes.EqualFold(m.key, []byte("filename")) })
}

func (m member) mustBe(what string) error {
	return fmt.Errorf("%s must be %s", quoteKey(m.key), what)
}

func (m member) text() (string, error) {
	s, ok := m.val.asString()
	if !ok {
		return "", m.mustBe("a string")
	}
	if strings.IndexByte(s, 0) >= 0 {
		return "", m.mustBe("free of NUL characters")
	}
	return s, nil
}

func (m member) list() ([]string, error) {
	items, ok := m.val.asArray()
	list := slices.Grow([]string(nil), len(items))
	for _, item := range items {
		s, _ := item.val.asString()
		list = append(list, s)
	}
	if !ok || slices.Contains(list, "") {
		return nil, m.mustBe("an array of non-empty strings")
	}
	return list, nil
}
