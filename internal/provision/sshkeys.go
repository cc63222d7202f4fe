package provision

import (
	"io/fs"
	"path"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/host/login"
	"github.com/textaragent/textar-agent/internal/host/sshd"
	"github.com/textaragent/textar-agent/internal/text/textedit"
)

// SSHDDropIn holds the agent's settings. It sorts early, because sshd keeps the
// first value that it reads.
const SSHDDropIn = "etc/ssh/sshd_config.d/00-textar-agent.conf"

// SSHD returns sshd's configuration as it is at the first call.
func (r *Root) SSHD() *sshd.Config {
	if r.sshd == nil {
		r.sshd = sshd.Read(sshd.PlannedFiles(r.Now, sshdPlan{r}))
	}
	return r.sshd
}

// sshdPlan lists our drop-in among the planned files, so that its place among
// the others is known before it is written.
type sshdPlan struct{ root *Root }

func (p sshdPlan) ReadFile(name string) ([]byte, error) {
	if !p.root.Exists(name) {
		return nil, fs.ErrNotExist
	}
	return []byte(p.root.Read(name)), nil
}

func (p sshdPlan) Planned(pattern string) []string {
	own := slices.DeleteFunc(append(p.root.Added(), SSHDDropIn), func(name string) bool {
		matches, _ := path.Match(pattern, name)
		return !matches
	})
	return append(own, p.root.Planned(pattern)...)
}

// AuthorizedKeysFile returns the first of sshd's files that is this user's alone,
// since a key in a shared one would open every account. If sshd lists no such
// file, it returns the usual one and false. Only a's Name, UID and Home count.
func AuthorizedKeysFile(root *Root, a Account) (file sshd.KeyFile, listed bool) {
	usual := sshd.KeyFile{Path: path.Join("/", a.Home, ".ssh/authorized_keys"), InHome: true}
	files := root.SSHD().For(a.Name, groupsOf(root, a.Name), false).KeyFiles(a.Name, a.UID, a.Home)
	i := slices.IndexFunc(files, func(f sshd.KeyFile) bool { return !f.Shared })
	listed = slices.Contains(files, usual)
	if listed || i < 0 {
		return usual, listed
	}
	return files[i], true
}

// groupsOf returns the groups that a user is expected to be in, if sshd cares.
func groupsOf(root *Root, name string) (groups []string) {
	if !slices.ContainsFunc(root.SSHD().Directives, func(d sshd.Directive) bool { return d.Match != nil && d.Key == "authorizedkeysfile" }) {
		return nil
	}
	db := root.Accounts().Coming
	for key, g := range db.Groups {
		if key == g.Name && (db.IsMember(name, key) || g.GID != login.NewID && g.GID == db.Users[name].GID) {
			groups = append(groups, key)
		}
	}
	return groups
}

// KeyFiles returns the edit of a user's file of keys, after its directory if
// that is the user's too.
func KeyFiles(root *Root, a Account, file sshd.KeyFile, change func(old string) string) (files []dispatch.File) {
	f := root.EditedFile(file.Path[1:], 0o644, change)
	if file.InHome {
		if dir := path.Dir(file.Path); dir != path.Clean(a.Home) && dir != "/" {
			files = append(files, dispatch.File{Path: dir[1:], Kind: dispatch.Directory, Mode: 0o700, HasMode: true, Owner: a.Name, Group: ":"})
		}
		f.Mode, f.HasMode, f.Owner, f.Group = 0o600, true, a.Name, ":"
	}
	return append(files, f)
}

// AddKeys appends the keys that a file lacks. One that is there keeps its options.
func AddKeys(old string, lines []string) string {
	have := map[string]bool{}
	for line := range strings.Lines(old) {
		have[sshd.SplitKey(line).Material] = true
	}
	var added strings.Builder
	for _, line := range lines {
		if material := sshd.SplitKey(line).Material; !have[material] {
			have[material] = true
			added.WriteString(line + "\n")
		}
	}
	if added.Len() == 0 {
		return old
	}
	return textedit.EndLine(old) + added.String()
}
