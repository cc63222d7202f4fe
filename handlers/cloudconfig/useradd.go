package cloudconfig

import (
	"cmp"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/host/accounts"
)

// busyBox is true when the root has BusyBox's account tools in place of shadow's.
type busyBox bool

func (p *planner) accountTools() busyBox { return busyBox(!p.has("useradd") && p.has("adduser")) }

// pick returns shadow's program or BusyBox's.
func (bb busyBox) pick(shadow, applet string) string {
	if bb {
		return applet
	}
	return shadow
}

// makeUser plans the account and its password. Where the user has keys, files are
// planned under the home, so it must turn out to be where planning took it to be.
func (p *planner) makeUser(u *user, db accountDB, listedGroups []group) {
	pw, hasKeys := u.password, len(u.authorized)+len(u.imports) > 0
	bb := p.accountTools()
	old, exists := db.users[u.name]
	if bb {
		p.checkBusyBox(u, old, exists)
	}
	var needs, made, creates []string
	summary := "update the user "
	if !exists {
		summary = "create the user "
		needs = append(needs, bb.pick("useradd", "adduser"))
		if u.primaryGroup == "" && !u.noGroup {
			made = append(made, u.name)
		}
		p.checkNewName(u.at, u.name)
		if u.keys.get("homedir").Given() && !u.noHome && u.home != "/" {
			creates = []string{u.home[1:]}
		}
	}
	if pw.sets() || pw.lock || pw.unlock {
		needs = append(needs, "chpasswd")
	}
	groups := u.wantedGroups()
	for _, g := range groups {
		switch {
		case db.hasGroup(g) || slices.Contains(made, g):
		case isDigits(g):
			p.refuse(u.at, "names a group by a number that the root does not have; use a name")
		case u.createGroups:
			p.checkNewName(u.at, g)
			made = append(made, g)
			needs = append(needs, bb.pick("groupadd", "addgroup"))
		case !slices.ContainsFunc(listedGroups, func(listed group) bool { return listed.name == g }):
			p.refuse(u.at, "names a group that the root does not have; list it under groups, or remove create_groups")
		}
	}
	joins := slices.ContainsFunc(u.groups, func(g string) bool { return !db.isMember(u.name, g) })
	if joins && (exists || bool(bb)) || exists && u.usermod(old, db) != nil {
		needs = append(needs, bb.pick("usermod", "addgroup"))
	}
	slices.Sort(needs)
	p.afterwards(func(p *planner) { pw.lockMark = p.lockMark() })
	shown := pw
	if p.keepsOldPassword(u) {
		shown.firstHash = ""
	}
	p.homes = append(p.homes, u.home[1:])
	if hasKeys && !exists && !u.noHome && !p.exists(u.home[1:]) {
		// useradd makes it. Left out, it would show in the plan as a parent of root's.
		p.file(u.at, dispatch.File{Path: u.home[1:], Kind: dispatch.Directory, Owner: u.name, Group: ":"})
	}

	a := u.account
	p.act(u.at, dispatch.Action{
		ID: "users/" + a.name, Input: input(a.digestible(), pw.digestible()), Summary: summary + a.name + a.details(shown),
		Needs: slices.Compact(needs), Users: []string{a.name}, Groups: made, Drifted: !exists,
		Creates: creates, Forecast: p.forecastUser(a, &pw, db),
		Run: withTools(func(t tools) error {
			old, exists := t.accounts().users[a.name]
			if exists && hasKeys && path.Join("/", old.Home) != a.home {
				return fmt.Errorf("an earlier step gave %s another home than the one its keys were planned for; set homedir here too", a.name)
			}
			if a.createGroups {
				// useradd makes the user's own group, with a matching number.
				own := func(g string) bool { return g == a.name && !exists && a.primaryGroup == "" && !a.noGroup }
				if err := bb.addGroups(t, slices.DeleteFunc(slices.Clone(groups), own)); err != nil {
					return err
				}
			}
			if !exists {
				if err := bb.create(t, a); err != nil {
					return err
				}
			} else if args := a.usermod(old, t.accounts()); args != nil {
				if err := t.run(args...); err != nil {
					return err
				}
			}
			if err := bb.join(t, a.name, a.groups); err != nil {
				return err
			}
			return pw.apply(t, a.name, !exists)
		}),
	})
}

// details is for the plan: " (uid 1500; groups adm, ops; password set)".
func (a account) details(pw password) string {
	var all []string
	note := func(text string, applies bool) {
		if applies {
			all = append(all, text)
		}
	}
	note("system user", a.system)
	note("uid "+a.uid, a.uid != "")
	note("primary group "+a.primaryGroup, a.primaryGroup != "")
	note("groups "+listed(a.groups), len(a.groups) > 0)
	note("shell "+a.shell, a.shell != "")
	note("expires "+a.expireDate, a.expireDate != "")
	note("password set", pw.sets())
	note("password locked", pw.lock || pw.sets() && !pw.unlock)
	if len(all) == 0 {
		return ""
	}
	return " (" + strings.Join(all, "; ") + ")"
}

// digestible lists the fields one by one, because what goes into the state
// must outlast changes to the struct.
func (a account) digestible() string {
	return string(input(a.uid, a.gecos, a.home, a.shell, a.primaryGroup, strings.Join(a.groups, ","), a.expireDate, a.inactive, a.selinux,
		fmt.Sprint(a.system, a.noHome, a.noLog, a.noGroup, a.createGroups)))
}

func (a account) wantedGroups() []string {
	all := slices.Concat(a.groups, []string{a.primaryGroup})
	return slices.DeleteFunc(all, func(g string) bool { return g == "" })
}

func (p *planner) checkBusyBox(u *user, old accounts.User, exists bool) {
	beyond := map[string]bool{
		"expiredate": u.expireDate != "", "inactive": u.inactive != "", "selinux_user": u.selinux != "",
		"shell": exists && u.shell != "" && u.shell != old.Shell, "gecos": exists && u.gecos != "" && u.gecos != old.Gecos,
	}
	for _, key := range slices.Sorted(maps.Keys(beyond)) {
		if beyond[key] {
			p.refuse(u.keys.get(key), "is more than BusyBox's tools can do; add the shadow package to the image")
		}
	}
}

// options is a command line that is being put together.
type options []string

func (o *options) value(flag, value string) {
	if value != "" {
		*o = append(*o, flag, value)
	}
}

func (o *options) flag(flag string, on bool) {
	if on {
		*o = append(*o, flag)
	}
}

func (bb busyBox) create(t tools, a account) error {
	group := a.primaryGroup
	switch db := t.accounts(); {
	case group != "":
	case a.noGroup:
		group = bb.pick("", "users")
	case db.hasGroup(a.name):
		group = a.name // neither tool would take over a group of the user's name
	case bool(bb) && a.system:
		group = a.name // adduser -S would use nogroup
		if err := t.run("addgroup", "-S", group); err != nil {
			return err
		}
	}

	o := options{bb.pick("useradd", "adduser")}
	o.value("-u", a.uid)
	o.value("-s", cmp.Or(a.shell, a.fallbackShell))
	o.value(bb.pick("-d", "-h"), a.home)
	o.value(bb.pick("-c", "-g"), a.gecos)
	o.value(bb.pick("-g", "-G"), group)
	o.flag(bb.pick("-r", "-S"), a.system)
	o.flag(bb.pick("-M", "-H"), a.noHome)
	if bb {
		o.flag("-D", true)
	} else {
		o.flag("-m", !a.noHome)
		o.flag("-N", a.noGroup)
		o.flag("-U", group == "" && !a.noGroup)
		o.value("-G", strings.Join(slices.DeleteFunc(slices.Clone(a.groups), func(g string) bool { return g == a.name && group == "" }), ","))
		o.flag("-l", a.noLog)
		o.value("-e", a.expireDate)
		o.value("-f", a.inactive)
		o.value("-Z", a.selinux)
	}
	return t.run(append(o, a.name)...)
}

// usermod returns the command that brings an existing account into line, or nil.
func (a account) usermod(old accounts.User, db accountDB) []string {
	o := options{"usermod"}
	if a.shell != old.Shell {
		o.value("-s", a.shell)
	}
	if a.gecos != old.Gecos {
		o.value("-c", a.gecos)
	}
	if db.groups[a.primaryGroup].GID != old.GID {
		o.value("-g", a.primaryGroup)
	}
	o.value("-e", a.expireDate)
	o.value("-f", a.inactive)
	o.value("-Z", a.selinux)
	if len(o) == 1 {
		return nil
	}
	return append(o, a.name)
}

// addGroups makes those of the groups that are missing.
func (bb busyBox) addGroups(t tools, groups []string) error {
	db := t.accounts()
	for _, g := range groups {
		if !db.hasGroup(g) {
			if err := t.run(bb.pick("groupadd", "addgroup"), g); err != nil {
				return err
			}
			db.groups[g] = accounts.Group{}
		}
	}
	return nil
}

// join adds a user to those of the groups that it is not in.
func (bb busyBox) join(t tools, name string, groups []string) error {
	db := t.accounts()
	missing := slices.DeleteFunc(slices.Clone(groups), func(g string) bool { return db.isMember(name, g) })
	if len(missing) > 0 && !bb {
		return t.run("usermod", "-a", "-G", strings.Join(missing, ","), name)
	}
	for _, g := range missing {
		if err := t.run("addgroup", name, g); err != nil {
			return err
		}
	}
	return nil
}
