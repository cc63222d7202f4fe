package access

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"golang.org/x/crypto/ssh"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/internal/host/sshd"
	"github.com/textaragent/textar-agent/internal/provision"
)

// This file takes away the access that an earlier bundle gave and an update's lacks.
// Sudo rules need nothing here, since each user's are a file.

// The kinds of asset.
const (
	accountAsset    = "account"
	membershipAsset = "membership"
	keyAsset        = "key"
)

// RegisterPruners tells r how to prune accounts, their groups and their SSH keys.
func RegisterPruners(r *dispatch.Registry) {
	r.Prune(accountAsset, lockAccount)
	r.Prune(membershipAsset, leaveGroup)
	r.Prune(keyAsset, removeKey)
}

// The state remembers what pruning has done to an account, so that it is not taken for an
// administrator's doing, which a bundle must not undo.
func lockedMemory(user string) string      { return "pruned account " + user }
func leftMemory(user, group string) string { return "pruned membership " + user + " " + group }

// mark is the value of such a memory. It differs each time, so that the step which reverses it runs each time.
func mark() string { return rand.Text() }

func recalled(root *provision.Root, name string) string {
	value, _ := root.Recall(name) // an older agent pruned nothing
	return value
}

// listAccount lists a user's account and groups as assets, and plans to reverse any pruning of them.
func listAccount(p *module.Plan, u *user, db provision.Accounts) {
	locked := recalled(p.Root, lockedMemory(u.Name))
	p.Asset(dispatch.Asset{Kind: accountAsset, Name: u.Name, Existing: db.Users[u.Name].Name != "" && locked == ""})
	if locked != "" {
		p.Act(u.at, dispatch.Action{
			ID: "unlock/" + u.Name, Input: []byte(locked), Summary: "unlock the account " + u.Name + ", which an update has locked", Needs: []string{"usermod"},
			Forecast: []dispatch.File{provision.ForecastExpiry(u.Name, "")},
			Run: provision.WithTools(func(t provision.Tools) error {
				if err := t.Run("usermod", "-e", u.ExpireDate, u.Name); err != nil {
					return err
				}
				return t.Remember(lockedMemory(u.Name), "")
			}),
		})
	}
	for _, group := range u.Groups {
		listMembership(p, u.at, u.Name, group, db)
	}
}

func listMembership(p *module.Plan, at document.Value, user, group string, db provision.Accounts) {
	group = cmp.Or(db.Groups[group].Name, group)
	p.Asset(dispatch.Asset{Kind: membershipAsset, Name: user + " in " + group, Existing: db.IsMember(user, group)})
	left, tools := recalled(p.Root, leftMemory(user, group)), p.Root.AccountTools()
	if left == "" {
		return
	}
	p.Act(at, dispatch.Action{
		ID: "rejoin/" + user + "/" + group, Input: []byte(left), Summary: "put " + user + " back in the group " + group,
		Run: provision.WithTools(func(t provision.Tools) error {
			if err := tools.Join(t, user, []string{group}); err != nil {
				return err
			}
			return t.Remember(leftMemory(user, group), "")
		}),
	})
}

// lockAccount lets the account expire, which ends logins by key as well as by password.
// It comes after the bundle's files, which may hold the keys of whoever takes over.
func lockAccount(req *dispatch.Request, a dispatch.Asset) (effects dispatch.Effects, _ error) {
	root := provision.NewRoot(req)
	_, exists := root.Accounts().Users[a.Name]
	switch {
	case !exists || recalled(root, lockedMemory(a.Name)) != "" && provision.IsLocked(root, a.Name):
		return effects, nil
	case req.Platform.SSHKeys && a.Name == req.DefaultUser:
		return effects, errors.New("the policy gives it the platform's SSH keys")
	case !root.Has("usermod"):
		return effects, errors.New("the root has no usermod to lock it with")
	}
	effects.Actions = []dispatch.Action{{
		ID: "lock/" + a.Name, Input: []byte{}, Phase: dispatch.Files, Summary: "lock the account " + a.Name + "; its home stays",
		Forecast: []dispatch.File{provision.ForecastExpiry(a.Name, provision.LockedExpiry)},
		Run: provision.WithTools(func(t provision.Tools) error {
			if err := t.Remember(lockedMemory(a.Name), mark()); err != nil {
				return err
			}
			return t.Run("usermod", "-e", provision.LockedExpiry, a.Name)
		}),
	}}
	return effects, nil
}

func leaveGroup(req *dispatch.Request, a dispatch.Asset) (effects dispatch.Effects, _ error) {
	root := provision.NewRoot(req)
	user, group, _ := strings.Cut(a.Name, " in ")
	if !slices.Contains(root.Accounts().Groups[group].Members, user) {
		return effects, nil
	}
	program := root.AccountTools().Pick("gpasswd", "delgroup")
	if !root.Has(program) {
		return effects, fmt.Errorf("the root has no %s", program)
	}
	args := []string{"gpasswd", "-d", user, group}
	if root.AccountTools() {
		args = []string{"delgroup", user, group}
	}
	effects.Actions = []dispatch.Action{{
		ID: "leave/" + user + "/" + group, Input: []byte{}, Phase: dispatch.Files, Summary: "take " + user + " out of the group " + group,
		Forecast: []dispatch.File{provision.ForecastLeaving(user, group)},
		Run: provision.WithTools(func(t provision.Tools) error {
			if err := t.Remember(leftMemory(user, group), mark()); err != nil {
				return err
			}
			return t.Run(args...)
		}),
	}}
	return effects, nil
}

// listKeys lists the lines for a file of authorized keys as assets. The file holds old by then.
func listKeys(p *module.Plan, file, old string, lines []string) {
	had := map[string]bool{}
	for line := range strings.Lines(old) {
		had[keyMaterial(line)] = true
	}
	blocks := map[string]string{}
	for _, line := range lines {
		blocks[keyMaterial(line)] += line + "\n"
	}
	for _, line := range lines {
		material := keyMaterial(line)
		p.Asset(dispatch.Asset{Kind: keyAsset, Name: fingerprint(line) + " in " + file, Detail: blocks[material], Existing: had[material]})
	}
}

// fingerprint is as ssh-keygen -l shows it, unless the key is of an unknown kind.
func fingerprint(line string) string {
	key, _, _, _, err := ssh.ParseAuthorizedKey([]byte(line))
	if err != nil {
		return sshd.SplitKey(line).Material
	}
	return ssh.FingerprintSHA256(key)
}

// removeKey removes the very lines that a bundle has written.
func removeKey(req *dispatch.Request, a dispatch.Asset) (effects dispatch.Effects, _ error) {
	_, file, _ := strings.Cut(a.Name, " in ")
	data, err := req.ReadFile(file)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return effects, err
	}
	ours := strings.Split(strings.TrimSpace(a.Detail), "\n")
	remove := func(old []byte) ([]byte, error) {
		lines := slices.DeleteFunc(slices.Collect(strings.Lines(string(old))), func(line string) bool { return slices.Contains(ours, strings.TrimSpace(line)) })
		return []byte(strings.Join(lines, "")), nil
	}
	rest, _ := remove(data)
	for line := range strings.Lines(string(rest)) {
		if keyMaterial(line) == keyMaterial(ours[0]) {
			return effects, errors.New("its line has been changed since")
		}
	}
	if len(rest) < len(data) {
		effects.Files = []dispatch.File{{Path: file, Edit: remove}}
	}
	return effects, nil
}
