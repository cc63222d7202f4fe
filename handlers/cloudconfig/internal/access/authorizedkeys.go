package access

import (
	"slices"
	"strings"

	"golang.org/x/crypto/ssh"

	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/internal/host/sshd"
	"github.com/textaragent/textar-agent/internal/provision"
	"github.com/textaragent/textar-agent/internal/text/textedit"
)

// A keyLine is a line for an authorized_keys file.
type keyLine struct {
	at   document.Value
	text string
}

// readAuthorizedKeys reads lines for an authorized_keys file.
func readAuthorizedKeys(v document.Value) (keys []keyLine) {
	for _, item := range v.OneOrMore() {
		if item.IsScalar() && strings.Contains(item.Raw(), "PRIVATE KEY-----") {
			item.Fail("is a private key; give the public one, from the .pub file")
			continue
		}
		lines := []document.Value{item}
		if text := strings.TrimSpace(item.Raw()); item.IsBlock() && strings.Contains(text, "\n") {
			lines = nil
			for line := range strings.Lines(text) {
				line = strings.TrimSpace(line)
				if line != "" && line[0] != '#' && item.CountName() {
					lines = append(lines, item.Piece(line))
				}
			}
		}
		for _, line := range lines {
			if key := readAuthorizedKey(line); key != "" {
				keys = append(keys, keyLine{line, key})
			}
		}
	}
	return keys
}

func readAuthorizedKey(v document.Value) string {
	before := v.Problems()
	line := strings.TrimSpace(v.OneLine())
	key := sshd.SplitKey(line)
	switch {
	case v.Problems() > before:
		return ""
	case key.Material == "":
		v.Fail("is not an SSH public key; give the line of the .pub file, such as ssh-ed25519 AAAA...")
		return ""
	// Every key's base64 starts so. There is no telling a comment's end from the next key's options.
	case slices.ContainsFunc(strings.Fields(key.Comment), func(word string) bool { return len(word) > 60 && strings.HasPrefix(word, "AAAA") }):
		v.Fail("holds a second key, which sshd would take for a comment; start each key with a dash of its own")
		return ""
	}
	// Only a warning: sshd may know a kind of key that this library does not.
	if _, _, _, _, err := ssh.ParseAuthorizedKey([]byte(line)); err != nil {
		v.Warn("looks damaged or cut short, so sshd may ignore it")
	}
	return line
}

// keyMaterial returns the base64 of the key on a line, whatever its options
// and comment, or "".
func keyMaterial(line string) string { return sshd.SplitKey(line).Material }

// setKeys puts lines into an authorized_keys file. The lines for one key take
// the place of all its old ones, so that new options can restrict it.
func setKeys(old string, lines []string) string {
	var blocks []string
	place := map[string]int{}
	for _, line := range lines {
		key := sshd.SplitKey(line)
		i, seen := place[key.Material]
		if !seen {
			i, place[key.Material], blocks = len(blocks), len(blocks), append(blocks, "")
		}
		options := func(line string) string { return "options " + sshd.SplitKey(line).Options }
		blocks[i] = strings.TrimSuffix(textedit.SetLines(blocks[i], options, line), "\n")
	}
	return textedit.SetLines(old, func(block string) string {
		first, _, _ := strings.Cut(block, "\n")
		return keyMaterial(first)
	}, blocks...)
}

// authorize adds keys to the file that sshd reads for a user, once it is known
// what the whole bundle makes of sshd's configuration.
func authorize(p *module.Plan, at document.Value, a provision.Account, lines []keyLine) {
	if len(lines) == 0 || a.Name == "" {
		return
	}
	keys, replaced := latestKeys(lines)
	at = at.Near(lines[len(lines)-1].at)
	p.Afterwards(func(p *module.Plan) {
		file := authorizedKeysFile(p, at, a)
		if dropsOptions(replaced+p.Root.Read(file.Path[1:]), keys) {
			p.Warn(at, "a key of %s is in %s already with other options, which these replace", a.Name, file.Path)
		}
		listKeys(p, file.Path[1:], p.Root.Read(file.Path[1:]), keys)
		p.File(at, provision.KeyFiles(p.Root, a, file, func(old string) string { return setKeys(old, keys) })...)
	})
}

// latestKeys sets aside the lines for a key that a later part lists again. sshd
// obeys the first line that matches, so they would undo the later part's options.
func latestKeys(lines []keyLine) (kept []string, replaced string) {
	last := map[string]int{}
	for _, line := range lines {
		last[keyMaterial(line.text)] = max(last[keyMaterial(line.text)], line.at.PartIndex())
	}
	var dropped strings.Builder
	for _, line := range lines {
		if line.at.PartIndex() == last[keyMaterial(line.text)] {
			kept = append(kept, line.text)
		} else {
			dropped.WriteString(line.text + "\n")
		}
	}
	return kept, dropped.String()
}

// dropsOptions reports whether setKeys would remove a line that has options.
func dropsOptions(old string, lines []string) bool {
	wanted := map[string][]string{}
	for _, line := range lines {
		key := sshd.SplitKey(line)
		wanted[key.Material] = append(wanted[key.Material], key.Options)
	}
	for line := range strings.Lines(old) {
		if key := sshd.SplitKey(line); key.Options != "" && wanted[key.Material] != nil && !slices.Contains(wanted[key.Material], key.Options) {
			return true
		}
	}
	return false
}

// authorizedKeysFile returns the file for a user's keys.
func authorizedKeysFile(p *module.Plan, at document.Value, a provision.Account) sshd.KeyFile {
	file, listed := provision.AuthorizedKeysFile(p.Root, a)
	if !listed {
		p.Warn(at, "the keys go to ~/.ssh/authorized_keys, which sshd's AuthorizedKeysFile does not list")
	}
	return file
}

// restrictsRootKeys reports whether root gets the top-level keys under the
// options of disable_root_opts.
func restrictsRootKeys(doc document.Fields) bool {
	return doc.Get("disable_root_opts").Given() && !doc.Get("disable_root").IsFalse() && doc.Get("ssh_authorized_keys").Given()
}

// withRootOptions puts the options of disable_root_opts before each key.
func withRootOptions(v document.Value, defaultUser string, keys []keyLine) (lines []keyLine) {
	options := strings.NewReplacer("$USER", defaultUser, "$DISABLE_USER", "root").Replace(strings.TrimSpace(v.OneLine()))
	if options == "" {
		return keys
	}
	if sshd.SplitKey(options+" ssh-ed25519 AAAA").Options != options {
		v.Fail(`must be options of an authorized_keys line, joined by commas, with blanks only between double quotes`)
	}
	for _, key := range keys {
		separator := " "
		if sshd.SplitKey(key.text).Options != "" {
			separator = ","
		}
		lines = append(lines, keyLine{key.at, options + separator + key.text})
	}
	return lines
}
