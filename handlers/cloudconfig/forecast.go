package cloudconfig

import (
	"cmp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/host/login"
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

func (p *planner) forecastUser(a account, pw *password, db accountDB) []dispatch.File {
	files := []dispatch.File{forecastPassword(a.name, pw, false)}
	groups := a.wantedGroups()
	shell := a.shell
	if !db.willHave(a.name) {
		shell = cmp.Or(shell, a.fallbackShell, variable(p.read("etc/default/useradd"), "SHELL"), "/bin/sh")
		if a.primaryGroup == "" && !a.noGroup {
			groups = append(groups, a.name)
		}
	}
	if shell != "" {
		fresh := strings.Join([]string{a.name, "x", cmp.Or(a.uid, login.NewID), login.NewID, "", a.home, ""}, ":")
		files = append(files, forecastRecord("etc/passwd", fresh, func(f []string) { f[passwdShell] = shell }))
	}
	for _, g := range groups {
		files = append(files, forecastMember(a.name, cmp.Or(db.groups[g].Name, g)))
	}
	if date, err := time.Parse(time.DateOnly, a.expireDate); err == nil {
		days := strconv.FormatInt(date.Unix()/(24*60*60), 10)
		files = append(files, forecastRecord("etc/shadow", freshShadow(a.name), func(f []string) { f[shadowExpires] = days }))
	}
	return files
}

func freshShadow(name string) string { return name + ":!:::::::" }

// forecastPassword takes a pointer, since the password's lockMark is decided last.
func forecastPassword(name string, pw *password, expire bool) dispatch.File {
	return forecastRecord("etc/shadow", freshShadow(name), func(f []string) {
		if pw.plain != "" {
			f[shadowHash] = "$hashed"
		}
		if f[shadowHash] = pw.settle(f[shadowHash], false); expire {
			f[shadowChanged] = "0"
		} else if pw.plain != "" || pw.hash != "" {
			f[shadowChanged] = ""
		}
	})
}

func forecastMember(name, group string) dispatch.File {
	return forecastRecord("etc/group", group+":x:"+login.NewID+":", func(f []string) {
		if !slices.Contains(strings.Split(f[groupMembers], ","), name) {
			f[groupMembers] = strings.TrimPrefix(f[groupMembers]+","+name, ",")
		}
	})
}
