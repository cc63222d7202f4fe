package provision

import (
	"cmp"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/internal/host/accounts"
)

// BusyBox is true when the root has BusyBox's account tools in place of shadow's.
type BusyBox bool

// AccountTools says which tools the root has.
func (r *Root) AccountTools() BusyBox { return BusyBox(!r.Has("useradd") && r.Has("adduser")) }

// Pick returns shadow's program or BusyBox's.
func (bb BusyBox) Pick(shadow, applet string) string {
	if bb {
		return applet
	}
	return shadow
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

func (bb BusyBox) create(t Tools, a Account) error {
	group := a.PrimaryGroup
	switch db := t.accounts(); {
	case group != "":
	case a.NoGroup:
		group = bb.Pick("", "users")
	case db.HasGroup(a.Name):
		group = a.Name // neither tool would take over a group of the user's name
	case bool(bb) && a.System:
		group = a.Name // adduser -S would use nogroup
		if err := t.Run("addgroup", "-S", group); err != nil {
			return err
		}
	}

	o := options{bb.Pick("useradd", "adduser")}
	o.value("-u", a.UID)
	o.value("-s", cmp.Or(a.Shell, a.FallbackShell))
	o.value(bb.Pick("-d", "-h"), a.Home)
	o.value(bb.Pick("-c", "-g"), a.Gecos)
	o.value(bb.Pick("-g", "-G"), group)
	o.flag(bb.Pick("-r", "-S"), a.System)
	o.flag(bb.Pick("-M", "-H"), a.NoHome)
	if bb {
		o.flag("-D", true)
	} else {
		o.flag("-m", !a.NoHome)
		o.flag("-N", a.NoGroup)
		o.flag("-U", group == "" && !a.NoGroup)
		o.value("-G", strings.Join(slices.DeleteFunc(slices.Clone(a.Groups), func(g string) bool { return g == a.Name && group == "" }), ","))
		o.flag("-l", a.NoLog)
		o.value("-e", a.ExpireDate)
		o.value("-f", a.Inactive)
		o.value("-Z", a.SELinux)
	}
	return t.Run(append(o, a.Name)...)
}

// usermod returns the command that brings an existing account into line, or nil.
func (a Account) usermod(old accounts.User, db accounts.Local) []string {
	o := options{"usermod"}
	if a.Shell != old.Shell {
		o.value("-s", a.Shell)
	}
	if a.Gecos != old.Gecos {
		o.value("-c", a.Gecos)
	}
	if db.Groups[a.PrimaryGroup].GID != old.GID {
		o.value("-g", a.PrimaryGroup)
	}
	o.value("-e", a.ExpireDate)
	o.value("-f", a.Inactive)
	o.value("-Z", a.SELinux)
	if len(o) == 1 {
		return nil
	}
	return append(o, a.Name)
}

// AddGroups makes those of the groups that are missing.
func (bb BusyBox) AddGroups(t Tools, groups []string) error {
	db := t.accounts()
	for _, g := range groups {
		if !db.HasGroup(g) {
			if err := t.Run(bb.Pick("groupadd", "addgroup"), g); err != nil {
				return err
			}
			db.Groups[g] = accounts.Group{}
		}
	}
	return nil
}

// Join adds a user to those of the groups that it is not in.
func (bb BusyBox) Join(t Tools, name string, groups []string) error {
	db := t.accounts()
	missing := slices.DeleteFunc(slices.Clone(groups), func(g string) bool { return db.IsMember(name, g) })
	if len(missing) > 0 && !bb {
		return t.Run("usermod", "-a", "-G", strings.Join(missing, ","), name)
	}
	for _, g := range missing {
		if err := t.Run("addgroup", name, g); err != nil {
			return err
		}
	}
	return nil
}
