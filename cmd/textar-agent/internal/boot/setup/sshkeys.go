//go:build linux

package setup

import (
	"cmp"
	"context"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source"
	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/host/accounts"
	"github.com/textaragent/textar-agent/internal/host/sshd"
	"github.com/textaragent/textar-agent/internal/provision"
	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/policy"
)

const (
	sshKeysJob = "platform.ssh_keys"
	// The marks tell what the platform has brought from what is signed, even after
	// the state is gone. The first is a key's comment, and the second opens a sudo rule.
	keyMark  = "textar-agent:platform"
	sudoMark = "# Written by textar-agent for the platform's SSH keys.\n"
)

// planSSHKeys gives the platform's keys to the default user. It makes that user, with
// sudo, only if it is missing and the bundle says nothing of it. A user who exists
// keeps its sudo rules and the options of its keys, since a bundle may have set those.
func (m Machine) planSSHKeys(ctx context.Context, req *dispatch.Request, claims dispatch.Claims) (effects dispatch.JobEffects, _ error) {
	name, last := cmp.Or(claims.DefaultUser, req.DefaultUser), m.record(sshKeysJob)
	if last == state.DoneByOlderAgent {
		last = done + "=" + req.DefaultUser
	}
	switch {
	case claims.SSHKeys:
		return dispatch.JobEffects{Records: map[string]string{sshKeysJob: done}}, nil
	case name == "", last == done, last == done+"="+name, last != "" && !m.NewBundle:
		return effects, nil
	}
	platform, answered := m.describe(ctx, req, source.SSHKeys)
	if answered {
		effects.Records = map[string]string{sshKeysJob: done + "=" + name}
	}
	if len(platform.SSHKeys) == 0 {
		return effects, nil
	}

	root := provision.NewRoot(req)
	db := root.Accounts()
	user, claimed := db.Coming.Users[name], slices.Contains(claims.Users, name)
	account := provision.Account{Name: name, UID: user.UID, Home: user.Home}
	var files []dispatch.File
	switch {
	case claimed && !db.WillHave(name):
		return effects, fmt.Errorf("the bundle describes the user %s, and has not made it", name)
	case !claimed && db.Users[name].Name == "":
		// The bundle may be about to make the same user, and may fail to.
		var user dispatch.Effects
		account, user = provision.NewDefaultUser(root, name)
		effects.Actions, files = []dispatch.Action{withSudo(root, name, user.Actions[0])}, user.Files
	}
	file, listed := provision.AuthorizedKeysFile(root, account)
	if !listed {
		req.Warn(dispatch.Position{}, "the keys go to ~/.ssh/authorized_keys, which sshd's AuthorizedKeysFile does not list")
	}
	var lines []string
	for _, key := range platform.SSHKeys {
		lines = append(lines, key+" "+keyMark)
	}
	files = append(files, provision.KeyFiles(root, account, file, func(old string) string { return provision.AddKeys(old, lines) })...)
	summary := fmt.Sprintf("let the platform's SSH keys (%d) log in as %s", len(lines), name)
	effects.Actions, effects.NeedsFiles = append(effects.Actions, transaction("keys", summary, files)...), claimed
	return effects, nil
}

// withSudo has the action that makes a user give it sudo too, unless the user is
// there by then, or the bundle has other rules for it.
func withSudo(root *provision.Root, name string, action dispatch.Action) dispatch.Action {
	action.Summary += ", with sudo, unless it exists by then"
	rule := provision.SudoText(name, provision.FullSudo)
	if planned := root.Read(provision.SudoFile(name)); name == "root" || planned != "" && !strings.HasSuffix(planned, rule) {
		return action
	}
	files, create := provision.SudoFiles(root, name, sudoMark+rule), action.Run
	for _, f := range files {
		if content, whole := f.Content.(dispatch.Bytes); whole {
			f.Edit = func([]byte) ([]byte, error) { return content, nil }
		}
		action.Forecast = append(action.Forecast, f)
	}
	action.Run = func(ctx context.Context, r *dispatch.Runner) error {
		// The rule comes first, because the next try does nothing once the user exists.
		passwd, _ := fs.ReadFile(r.Root(), "etc/passwd") // useradd says what is wrong with it
		if !slices.ContainsFunc(accounts.Users(string(passwd)), func(u accounts.User) bool { return u.Name == name }) {
			if err := r.WriteFiles(ctx, files...); err != nil {
				return err
			}
		}
		return create(ctx, r)
	}
	return action
}

// ByHand returns the job of an explicit run: to take the platform's SSH keys away
// if the bundle leaves them out.
func ByHand(pol *policy.Policy) []dispatch.Job {
	plan := func(ctx context.Context, req *dispatch.Request, claims dispatch.Claims) (dispatch.JobEffects, error) {
		if !claims.SSHKeys {
			return dispatch.JobEffects{}, nil
		}
		return Machine{Policy: pol}.planKeyWithdrawal(ctx, req, dispatch.Claims{SSHKeys: true})
	}
	return []dispatch.Job{{Name: sshKeysJob, Phase: dispatch.Early, Plan: plan}}
}

// planKeyWithdrawal takes away the keys and the sudo rules that the platform has
// brought at an earlier boot, where the bundle would not have let it.
func (m Machine) planKeyWithdrawal(ctx context.Context, req *dispatch.Request, claims dispatch.Claims) (effects dispatch.JobEffects, _ error) {
	root := provision.NewRoot(req)
	users := root.Accounts().Users
	var files []dispatch.File
	for _, name := range slices.Sorted(maps.Keys(users)) {
		loses := claims.SSHKeys || claims.DefaultUser != "" && claims.DefaultUser != name
		// An older agent left no marks. Its sudo rule is the platform's if there has been no bundle to write it.
		older := name == req.DefaultUser && m.record(sshKeysJob) == state.DoneByOlderAgent
		rules := root.Read(provision.SudoFile(name))
		platforms := strings.HasPrefix(rules, sudoMark) || older && m.State.Progress.Bundle == "" && rules == provision.SudoText(name, provision.FullSudo)
		if platforms && (loses || slices.Contains(claims.Users, name)) {
			files = append(files, dispatch.File{Path: provision.SudoFile(name), Kind: dispatch.Absent})
		}
		if !loses {
			continue
		}
		var unmarked []string
		if older {
			platform, _ := m.describe(ctx, req, source.SSHKeys)
			unmarked = platform.SSHKeys
		}
		withdraw := func(old string) string {
			return strings.Join(slices.DeleteFunc(slices.Collect(strings.Lines(old)), func(line string) bool {
				return strings.TrimSpace(sshd.SplitKey(line).Comment) == keyMark || slices.Contains(unmarked, strings.TrimSpace(line))
			}), "")
		}
		file, _ := provision.AuthorizedKeysFile(root, provision.Account{Name: name, UID: users[name].UID, Home: users[name].Home})
		if old := root.Read(file.Path[1:]); withdraw(old) != old {
			files = append(files, root.EditedFile(file.Path[1:], 0o600, withdraw))
		}
	}
	effects.Actions = transaction("withdraw", "take back the access that the platform's SSH keys have been given", files)
	return effects, nil
}
