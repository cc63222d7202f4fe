package access

import (
	"io/fs"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/internal/host/accounts"
	"github.com/textaragent/textar-agent/internal/provision"
)

// The functions here see to it that useradd can make a document's new users,
// and makes them as the document means.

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

// checkNewName refuses a name that shadow's tools would not give a new user or
// group. Debian's took almost any until Debian 12, and BusyBox takes an @.
func checkNewName(p *module.Plan, at document.Value, name string) {
	lenient := slices.Contains([]string{"buster", "bullseye", "bookworm", "focal", "jammy", "noble"}, p.Root.Distro.Codename)
	if strings.ContainsAny(strings.TrimSuffix(name, "$"), "@$") && !lenient && !bool(p.Root.AccountTools()) {
		p.Refuse(at, "the root's tools make no user or group with @ in its name, or with $ before its end; choose another name")
	}
}

// orderUsers returns the users in the order in which to make them. That is the
// document's, unless useradd would then hand out an id that a later user asks for.
func orderUsers(p *module.Plan, users []*user, db provision.Accounts) []*user {
	const first, last = 1000, 60000 // the ids of ordinary users, on every common distribution
	next := first
	owner := map[string]string{}
	take := func(name, uid string) {
		owner[uid] = name
		if n, _ := strconv.Atoi(uid); n >= next && n <= last {
			next = n + 1
		}
	}
	for name, u := range db.Coming.Users {
		take(name, u.UID)
	}

	var fixed, rest []*user
	var clash, systemBefore bool
	handedOut := map[int]bool{}
	for _, u := range users {
		switch n, _ := strconv.Atoi(u.UID); {
		case db.WillHave(u.Name):
			rest = append(rest, u)
		case u.UID == "" && u.System:
			rest, systemBefore = append(rest, u), true
		case u.UID == "":
			rest, handedOut[next] = append(rest, u), true
			next++
		default:
			if other := owner[u.UID]; other != "" {
				p.Warn(u.keys.Get("uid"), "is the id of %s; the run fails unless an earlier step frees it", other)
			}
			fixed, clash = append(fixed, u), clash || handedOut[n] || systemBefore && n < first
			take(u.Name, u.UID)
		}
	}
	if clash {
		return append(fixed, rest...)
	}
	return users
}

// readByUseradd reports whether a file decides what a new account is like.
func readByUseradd(name string) bool {
	return strings.HasPrefix(name, "etc/skel/") || name == "etc/login.defs" || name == "etc/default/useradd"
}

// writeSkeleton moves the document's files that useradd reads to a transaction
// before it. Those of other entries cannot be moved.
func writeSkeleton(p *module.Plan, at document.Value, db provision.Accounts) {
	early := p.TakeFiles(func(f dispatch.File) bool {
		knownOwner := (f.Owner == "" || module.IsDigits(f.Owner) || db.Users[f.Owner].Name != "") && (f.Group == "" || module.IsDigits(f.Group) || db.HasGroup(f.Group))
		return readByUseradd(f.Path) && knownOwner && p.Root.Planned(f.Path) == nil
	})
	if early != nil {
		p.Act(at, dispatch.Action{ID: "skel", Summary: "write the files that new users start from", Files: early})
	}
	p.Afterwards(func(p *module.Plan) {
		for _, pattern := range []string{"etc/skel/*", "etc/skel/*/*", "etc/skel/*/*/*"} {
			for _, name := range p.Root.Planned(pattern) {
				now, _ := fs.ReadFile(p.Root.Now, name)
				if p.Root.Read(name) != string(now) {
					p.Warn(at, "new users do not get /%s, which is written after they are made; put it under write_files here, owned by root", name)
				}
			}
		}
	})
}
