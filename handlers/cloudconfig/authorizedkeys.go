package cloudconfig

import (
	"path"
	"strings"

	"golang.org/x/crypto/ssh"

	"github.com/textaragent/textar-agent/dispatch"
)

// authorizedKeys reads lines for an authorized_keys file.
func (v value) authorizedKeys() (keys []string) {
	for _, item := range v.oneOrMore() {
		if item.IsScalar() && strings.Contains(item.Raw(), "PRIVATE KEY-----") {
			item.Fail("is a private key; give the public one, from the .pub file")
			continue
		}
		before := v.Problems()
		key := strings.TrimSpace(item.OneLine())
		if keyMaterial(key) == "" {
			if v.Problems() == before {
				item.Fail("is not an SSH public key; give the line of the .pub file, such as ssh-ed25519 AAAA...")
			}
			continue
		}
		// Only a warning: sshd may know a kind of key that this library does not.
		if _, _, _, _, err := ssh.ParseAuthorizedKey([]byte(key)); err != nil {
			item.warn("looks damaged or cut short, so sshd may ignore it")
		}
		keys = append(keys, key)
	}
	return keys
}

// keyMaterial returns the base64 of the key on a line, whatever its options
// and comment, or "".
func keyMaterial(line string) string {
	if strings.HasPrefix(line, "#") {
		return ""
	}
	var quoted, escaped bool
	var words []string
	start := 0
	for i, c := range []byte(line + " ") {
		if !quoted && (c == ' ' || c == '\t') {
			if i > start {
				words = append(words, line[start:i])
			}
			start = i + 1
		}
		quoted = quoted != (c == '"' && !escaped)
		escaped = c == '\\'
	}
	for i := 0; i < 2 && i+1 < len(words); i++ {
		if kind, _, _ := strings.Cut(words[i], "-"); kind == "ssh" || kind == "ecdsa" || kind == "sk" || kind == "rsa" {
			return words[i+1]
		}
	}
	return ""
}

// authorize adds keys to the file that the root's sshd reads for a user. A key
// that is there already takes the new options and comment.
func (p *planner) authorize(at value, name, home string, keys []string) {
	if len(keys) == 0 || name == "" {
		return
	}
	file := p.authorizedKeysFile(at, name, home)
	f := p.editedFile(file[1:], 0o644, func(old string) string { return setLines(old, keyMaterial, keys...) })
	if home = strings.TrimSuffix(home, "/"); strings.HasPrefix(file, home+"/") {
		if dir := path.Dir(file); dir != home && dir != "/" {
			p.file(at, dispatch.File{Path: dir[1:], Kind: dispatch.Directory, Mode: 0o700, HasMode: true, Owner: name, Group: ":"})
		}
		f.Mode, f.HasMode, f.Owner, f.Group = 0o600, true, name, ":"
	}
	p.file(at, f)
}

// authorizedKeysFile returns the first of sshd's files that is this user's
// alone. A key in a shared one would open every account.
func (p *planner) authorizedKeysFile(at value, name, home string) string {
	usual := path.Join("/", home, ".ssh/authorized_keys")
	patterns := strings.Fields(p.sshdConfig().first("AuthorizedKeysFile"))
	tokens := strings.NewReplacer("%%", "%", "%h", home, "%u", name, `"`, "")
	found := ""
	for _, pattern := range patterns {
		file := tokens.Replace(pattern)
		if !path.IsAbs(file) {
			file = path.Join("/", home, file)
		} else if !strings.Contains(pattern, "%u") && !strings.Contains(pattern, "%h") {
			continue
		}
		if file = path.Clean(file); file == usual {
			return usual
		}
		if found == "" && file != "/" && pattern != "none" && !strings.Contains(pattern, "%U") {
			found = file
		}
	}
	if found != "" {
		return found
	}
	if len(patterns) > 0 {
		p.warn(at, "the keys go to ~/.ssh/authorized_keys, which the root's AuthorizedKeysFile does not list")
	}
	return usual
}
