//go:build linux

package boot

import (
	"context"
	"errors"
	"io/fs"
	"path"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/internal/host/accounts"
	"github.com/textaragent/textar-agent/internal/host/sshd"
)

func (b *Boot) wantsSSHKeys() bool {
	return b.Agent.Policy.Platform.SSHKeys && b.Agent.Policy.Handlers.DefaultUser != ""
}

// addSSHKeys makes the default user if it is missing. One that exists keeps its
// sudo rules and the options of its keys, since a bundle may have set those.
func (b *Boot) addSSHKeys(ctx context.Context) error {
	instance, err := b.describe(ctx)
	if len(instance.SSHKeys) == 0 {
		return err
	}
	name := b.Agent.Policy.Handlers.DefaultUser
	b.note("let the platform's SSH keys (%d) log in as %s", len(instance.SSHKeys), name)
	config := ownConfig{Keys: instance.SSHKeys}
	passwd, _ := fs.ReadFile(b.rootFS(), "etc/passwd") // applying the keys reports what is wrong with it
	users := accounts.Users(string(passwd))
	if i := slices.IndexFunc(users, func(u accounts.User) bool { return u.Name == name }); i >= 0 {
		listed := listedKeys(b.rootFS(), users[i])
		keys := slices.DeleteFunc(slices.Clone(instance.SSHKeys), func(key string) bool { return listed[sshd.SplitKey(key).Material] })
		config = ownConfig{Users: []ownUser{{name, keys}}}
	}
	return errors.Join(err, b.applyConfig(ctx, config))
}

// listedKeys returns the base64 of each key in a user's files of authorized keys.
func listedKeys(root fs.FS, user accounts.User) map[string]bool {
	listed := map[string]bool{}
	files := sshd.Read(sshdFiles{root}).For(user.Name, nil, false).KeyFiles(user.Name, user.UID, user.Home)
	for _, file := range append(files, sshd.KeyFile{Path: path.Join("/", user.Home, ".ssh/authorized_keys")}) {
		// The user may have put a pipe there, and reading that would never end.
		if info, err := fs.Stat(root, file.Path[1:]); err != nil || !info.Mode().IsRegular() || info.Size() > maxKeyFile {
			continue
		}
		text, _ := fs.ReadFile(root, file.Path[1:])
		for line := range strings.Lines(string(text)) {
			listed[sshd.SplitKey(line).Material] = true
		}
	}
	return listed
}

// maxKeyFile has room for tens of thousands of keys.
const maxKeyFile = 16 << 20

// sshdFiles is a root as an [sshd.Files].
type sshdFiles struct{ root fs.FS }

func (f sshdFiles) ReadFile(name string) ([]byte, error) { return fs.ReadFile(f.root, name) }

func (f sshdFiles) Glob(pattern string) []string {
	names, _ := fs.Glob(f.root, pattern) // a bad pattern matches nothing
	return names
}
