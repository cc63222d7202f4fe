package access

import (
	"maps"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/internal/host/accounts"
	"github.com/textaragent/textar-agent/internal/provision"
)

// makeUser plans the account and its password.
func makeUser(p *module.Plan, u *user, db provision.Accounts, listedGroups []group) {
	old, exists := db.Users[u.Name]
	if p.Root.AccountTools() {
		checkBusyBox(p, u, old, exists)
	}
	pw := u.password
	p.Afterwards(func(p *module.Plan) { pw.LockMark = p.Root.LockMark() })
	a, files := u.Plan(p.Root, db, &pw, len(u.authorized)+len(u.imports) > 0)
	if !exists {
		checkNewName(p, u.at, u.Name)
		if u.keys.Get("homedir").Given() && !u.NoHome && u.Home != "/" {
			a.Creates = []string{u.Home[1:]}
		}
	}
	for _, g := range a.Groups {
		if g != u.Name || exists {
			checkNewName(p, u.at, g)
		}
	}
	for _, g := range u.WantedGroups() {
		switch {
		case db.HasGroup(g):
		case module.IsDigits(g):
			p.Refuse(u.at.Near(u.keys.Get("groups")), "names a group by a number that the root does not have; use a name")
		case !slices.Contains(a.Groups, g) && !slices.ContainsFunc(listedGroups, func(listed group) bool { return listed.name == g }):
			p.Refuse(u.at.Near(u.keys.Get("groups")), "names a group that the root does not have; list it under groups, or remove create_groups")
		}
	}
	shown := pw
	if keepsOldPassword(p, u) {
		shown.FirstHash = ""
	}
	described := details(u.Account, shown)
	a.Summary += described
	p.Homes = append(p.Homes, u.Home[1:])
	p.File(u.at, files...)
	if len(u.shares) == 0 {
		p.Act(u.at, a)
	}
	// Each part's action sets up the whole account, and runs again when that part changes.
	for _, share := range u.shares {
		share.Home = u.Home
		a.Input = share.Input(share.password)
		p.Act(share.at, a)
		a.Summary, a.Forecast = "update the user "+u.Name+described, nil
	}
}

// details is for the plan: " (uid 1500; groups adm, ops; password set)".
func details(a provision.Account, pw provision.Password) string {
	var all []string
	note := func(text string, applies bool) {
		if applies {
			all = append(all, text)
		}
	}
	note("system user", a.System)
	note("uid "+a.UID, a.UID != "")
	note("primary group "+a.PrimaryGroup, a.PrimaryGroup != "")
	note("groups "+module.Listed(a.Groups), len(a.Groups) > 0)
	note("shell "+a.Shell, a.Shell != "")
	note("expires "+a.ExpireDate, a.ExpireDate != "")
	note("password set", pw.Sets())
	note("password locked", pw.Lock || pw.Sets() && !pw.Unlock)
	if len(all) == 0 {
		return ""
	}
	return " (" + strings.Join(all, "; ") + ")"
}

func checkBusyBox(p *module.Plan, u *user, old accounts.User, exists bool) {
	beyond := map[string]bool{
		"expiredate": u.ExpireDate != "", "inactive": u.Inactive != "", "selinux_user": u.SELinux != "",
		"shell": exists && u.Shell != "" && u.Shell != old.Shell, "gecos": exists && u.Gecos != "" && u.Gecos != old.Gecos,
	}
	for _, key := range slices.Sorted(maps.Keys(beyond)) {
		if beyond[key] {
			p.Refuse(u.keys.Get(key), "is more than BusyBox's tools can do; add the shadow package to the image")
		}
	}
}
