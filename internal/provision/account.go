package provision

import (
	"cmp"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/host/accounts"
	"github.com/textaragent/textar-agent/internal/text/textedit"
)

// An Account is what decides how a user is made.
type Account struct {
	Name, UID, Gecos, Home, Shell  string
	PrimaryGroup                   string
	Groups                         []string
	ExpireDate, Inactive, SELinux  string
	System, NoHome, NoLog, NoGroup bool
	CreateGroups                   bool
	// FallbackShell is for a new account with no shell given.
	FallbackShell string
}

// Accounts holds the root's users and groups.
type Accounts struct {
	accounts.Local
	// Coming holds them as the actions of earlier entries are expected to leave them.
	Coming accounts.Local
}

// Accounts reads the root's users and groups.
func (r *Root) Accounts() Accounts {
	return Accounts{accounts.ReadLocal(r.Read), accounts.ReadLocal(func(name string) string { return string(r.req.Forecast(name)) })}
}

// WillHave reports whether the root has a user, or an earlier entry makes it.
func (db Accounts) WillHave(name string) bool {
	return db.Users[name].Name != "" || db.Coming.Users[name].Name != ""
}

// accounts reads the database as it is now. A file that cannot be read counts
// as empty, and the tool that runs next says why.
func (t Tools) accounts() accounts.Local { return accounts.ReadLocal(t.Read) }

// DefaultShell returns the shell of a new default user, or "" for the root's own default.
func DefaultShell(root *Root) string {
	if root.Exists("bin/bash") {
		return "/bin/bash"
	}
	return ""
}

// NewHome returns the home that useradd gives a new user.
func NewHome(root *Root, name string) string {
	return path.Join("/", cmp.Or(textedit.Variable(root.Read("etc/default/useradd"), "HOME"), "home"), name)
}

// NewDefaultUser plans a default user that the root lacks, with a locked password.
// If the user exists by the time that the action runs, it changes nothing.
func NewDefaultUser(root *Root, name string) (Account, dispatch.Effects) {
	a := Account{Name: name, Home: NewHome(root, name), FallbackShell: DefaultShell(root), CreateGroups: true}
	action, files := a.Plan(root, root.Accounts(), &Password{LockMark: root.LockMark()}, true)
	return a, dispatch.Effects{Files: files, Actions: []dispatch.Action{action}}
}

// Plan returns the early action that makes or updates the account, and the files
// to go with it. The caller may fill in the password's LockMark later. With hasKeys,
// the caller plans files under the home, so the action fails if the home is elsewhere.
func (a Account) Plan(root *Root, db Accounts, pw *Password, hasKeys bool) (dispatch.Action, []dispatch.File) {
	bb := root.AccountTools()
	old, exists := db.Users[a.Name]
	var needs, made []string
	var files []dispatch.File
	summary := "update the user "
	if !exists {
		summary = "create the user "
		needs = append(needs, bb.Pick("useradd", "adduser"))
		if a.PrimaryGroup == "" && !a.NoGroup {
			made = append(made, a.Name)
		}
		if hasKeys && !a.NoHome && !root.Exists(a.Home[1:]) {
			// useradd makes the home. Without this, the plan would show it as owned by root.
			files = append(files, dispatch.File{Path: a.Home[1:], Kind: dispatch.Directory, Owner: a.Name, Group: ":"})
		}
	}
	if pw.Sets() || pw.Lock || pw.Unlock {
		needs = append(needs, "chpasswd")
	}
	for _, g := range a.WantedGroups() {
		if a.CreateGroups && !db.HasGroup(g) && !slices.Contains(made, g) {
			made, needs = append(made, g), append(needs, bb.Pick("groupadd", "addgroup"))
		}
	}
	joins := slices.ContainsFunc(a.Groups, func(g string) bool { return !db.IsMember(a.Name, g) })
	if joins && (exists || bool(bb)) || exists && a.usermod(old, db.Local) != nil {
		needs = append(needs, bb.Pick("usermod", "addgroup"))
	}
	slices.Sort(needs)
	return dispatch.Action{
		ID: "users/" + a.Name, Input: a.Input(*pw), Summary: summary + a.Name, Phase: dispatch.Early,
		Needs: slices.Compact(needs), Users: []string{a.Name}, Groups: made, Drifted: !exists, Forecast: a.forecast(root, pw, db),
		Run: WithTools(func(t Tools) error { return a.apply(t, bb, *pw, hasKeys) }),
	}, files
}

func (a Account) apply(t Tools, bb BusyBox, pw Password, hasKeys bool) error {
	old, exists := t.accounts().Users[a.Name]
	if exists && hasKeys && path.Join("/", old.Home) != a.Home {
		return fmt.Errorf("an earlier step gave %s another home than the one its keys were planned for; set homedir here too", a.Name)
	}
	if a.CreateGroups {
		// useradd makes the user's own group, with a matching number.
		own := func(g string) bool { return g == a.Name && !exists && a.PrimaryGroup == "" && !a.NoGroup }
		if err := bb.AddGroups(t, slices.DeleteFunc(a.WantedGroups(), own)); err != nil {
			return err
		}
	}
	if !exists {
		if err := bb.create(t, a); err != nil {
			return err
		}
	} else if args := a.usermod(old, t.accounts()); args != nil {
		if err := t.Run(args...); err != nil {
			return err
		}
	}
	if err := bb.Join(t, a.Name, a.Groups); err != nil {
		return err
	}
	return pw.Apply(t, a.Name, !exists)
}

// Input returns the Input of the account's action. It lists the fields one by
// one, because what goes into the state must outlast changes to the struct.
func (a Account) Input(pw Password) []byte {
	fields := Input(a.UID, a.Gecos, a.Home, a.Shell, a.PrimaryGroup, strings.Join(a.Groups, ","), a.ExpireDate, a.Inactive, a.SELinux,
		fmt.Sprint(a.System, a.NoHome, a.NoLog, a.NoGroup, a.CreateGroups))
	return Input(string(fields), pw.Digestible())
}

// WantedGroups returns the groups that the account names, with the primary one.
func (a Account) WantedGroups() []string {
	all := slices.Concat(a.Groups, []string{a.PrimaryGroup})
	return slices.DeleteFunc(all, func(g string) bool { return g == "" })
}
