package policy

import (
	"os"
	"path"
	"path/filepath"
	"regexp"

	"github.com/textaragent/textar-agent/internal/text/platform"
)

// A KeySource is an item of decrypt whose key lies in no file of the policy's.
// Just one of its fields is set.
type KeySource struct {
	Credential string   // the name of a systemd credential
	Command    []string // prints the key; its first word is an absolute path
}

// files returns the paths that decide which key the source gives. For a command,
// those are its program and the files that its arguments name, such as a script.
func (s KeySource) files() []string {
	if len(s.Command) == 0 {
		return platform.CredentialFiles(s.Credential)
	}
	files := []string{s.Command[0]}
	for _, word := range s.Command[1:] {
		if info, err := os.Stat(word); err == nil && path.IsAbs(word) && info.Mode().IsRegular() {
			files = append(files, word)
		}
	}
	return files
}

// decryptFiles returns the paths of all that opens sealed bundles.
func (p *Policy) decryptFiles() []string {
	files := append([]string{}, p.Decrypt...)
	for _, source := range p.KeySources {
		files = append(files, source.files()...)
	}
	return files
}

// readDecrypt opens no file and runs nothing. A host key may not exist before the
// first boot, and most runs need no key.
func readDecrypt(v value) {
	p := v.policy
	v.list(func(item value) {
		present, ok := item.mapping(fields{
			"file":       func(v value) { p.Decrypt = append(p.Decrypt, v.hostFile()) },
			"credential": func(v value) { p.KeySources = append(p.KeySources, KeySource{Credential: readCredentialName(v)}) },
			"command":    func(v value) { p.KeySources = append(p.KeySources, KeySource{Command: readCommand(v)}) },
		})
		if ok && len(present) != 1 {
			item.fail("give a file, a credential or a command, each as an item of its own")
		}
	})
}

// readCredentialName never quotes the value, which may be a key that was pasted there.
func readCredentialName(v value) string {
	name := v.word()
	if name != "" && !regexp.MustCompile(`^\w[\w.@-]{0,63}$`).MatchString(name) {
		v.fail("expected a credential's name, such as textar.key, of up to 64 letters, digits and . _ @ -; for a path, write file")
	}
	return name
}

// checkHostKeys refuses to replace the host key that sealed bundles are opened with.
func (l *loader) checkHostKeys() {
	if l.policy.Boot.HostKeys != HostKeysFresh {
		return
	}
	for _, file := range l.policy.Decrypt {
		if target, _ := filepath.EvalSymlinks(file); isHostKey(file) || isHostKey(target) {
			l.report(l.hostKeysAt, "boot.host_keys: fresh replaces the host key %q, which decrypt needs to open sealed bundles; use missing, or seal to a key of its own", file)
		}
	}
}

func isHostKey(file string) bool {
	return matchPath("**/etc/ssh/ssh_host_*", filepath.ToSlash(file))
}
