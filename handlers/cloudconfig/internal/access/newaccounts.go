package access

import (
	"io/fs"
	"slices"
	"strconv"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/internal/provision"
)

// The functions here see to it that useradd can make a document's new users,
// and makes them as the document means.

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
