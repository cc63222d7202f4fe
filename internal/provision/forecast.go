package provision

import (
	"cmp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/host/accounts"
	"github.com/textaragent/textar-agent/internal/host/login"
	"github.com/textaragent/textar-agent/internal/text/textedit"
)

// The functions here say what the account tools are expected to do to their
// files, so that a plan can tell who will be able to log in. Nothing is written.

// The fields of the files, from 0.
const (
	passwdShell   = 6
	groupMembers  = 3
	shadowHash    = 1
	shadowChanged = 2
	shadowExpires = 7
)

// forecastRecord changes the line of a file that has the same name as fresh, or
// else adds fresh and changes that.
func forecastRecord(file, fresh string, change func(fields []string)) dispatch.File {
	return dispatch.File{Path: file, Edit: func(old []byte) ([]byte, error) {
		name, _, _ := strings.Cut(fresh, ":")
		before, rest, found := strings.Cut("\n"+string(old), "\n"+name+":")
		line, after, _ := strings.Cut(name+":"+rest, "\n")
		if !found {
			line, before = fresh, strings.TrimSuffix(before, "\n")
		}
		fields := strings.Split(line, ":")
		if len(fields) > strings.Count(fresh, ":") {
			change(fields)
		}
		return []byte((before + "\n" + strings.Join(fields, ":") + "\n" + after)[1:]), nil
	}}
}

func (a Account) forecast(root *Root, pw *Password, db Accounts) []dispatch.File {
	files := []dispatch.File{ForecastPassword(a.Name, pw, false)}
	groups := a.WantedGroups()
	shell := a.Shell
	if !db.WillHave(a.Name) {
		shell = cmp.Or(shell, a.FallbackShell, textedit.Variable(root.Read("etc/default/useradd"), "SHELL"), "/bin/sh")
		if a.PrimaryGroup == "" && !a.NoGroup {
			groups = append(groups, a.Name)
		}
	}
	if shell != "" {
		fresh := strings.Join([]string{a.Name, "x", cmp.Or(a.UID, login.NewID), login.NewID, "", a.Home, ""}, ":")
		files = append(files, forecastRecord("etc/passwd", fresh, func(f []string) { f[passwdShell] = shell }))
	}
	for _, g := range groups {
		files = append(files, ForecastMember(a.Name, cmp.Or(db.Groups[g].Name, g)))
	}
	if date, err := time.Parse(time.DateOnly, a.ExpireDate); err == nil {
		files = append(files, ForecastExpiry(a.Name, strconv.FormatInt(date.Unix()/(24*60*60), 10)))
	}
	return files
}

// ForecastExpiry sets the day, counted from 1970, on which an account expires.
func ForecastExpiry(name, day string) dispatch.File {
	return forecastRecord("etc/shadow", freshShadow(name), func(f []string) { f[shadowExpires] = day })
}

// LockedExpiry is the day of expiry that locks an account, as passwd(1) advises.
const LockedExpiry = "1"

// IsLocked reports whether an account has the [LockedExpiry].
func IsLocked(root *Root, name string) bool {
	return slices.ContainsFunc(accounts.Records(root.Read("etc/shadow"), shadowExpires+1), func(f []string) bool {
		return f[0] == name && f[shadowExpires] == LockedExpiry
	})
}

func freshShadow(name string) string { return name + ":!:::::::" }

// ForecastPassword sets a password. It takes a pointer, since the LockMark is decided last.
func ForecastPassword(name string, pw *Password, expire bool) dispatch.File {
	return forecastRecord("etc/shadow", freshShadow(name), func(f []string) {
		if pw.Plain != "" {
			f[shadowHash] = "$hashed"
		}
		f[shadowHash] = pw.settle(f[shadowHash], false)
		if expire {
			f[shadowChanged] = "0"
		} else if pw.Plain != "" || pw.Hash != "" {
			f[shadowChanged] = ""
		}
	})
}

// ForecastMember adds a user to a group.
func ForecastMember(name, group string) dispatch.File {
	return forecastRecord("etc/group", group+":x:"+login.NewID+":", func(f []string) {
		if !slices.Contains(strings.Split(f[groupMembers], ","), name) {
			f[groupMembers] = strings.TrimPrefix(f[groupMembers]+","+name, ",")
		}
	})
}

// ForecastLeaving takes a user out of a group.
func ForecastLeaving(name, group string) dispatch.File {
	return forecastRecord("etc/group", group+":x:"+login.NewID+":", func(f []string) {
		f[groupMembers] = strings.Join(slices.DeleteFunc(strings.Split(f[groupMembers], ","), func(member string) bool { return member == name }), ",")
	})
}
