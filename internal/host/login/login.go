// Package login works out who can log in to a root, and how, from its files:
// the accounts, sshd's configuration, the authorized keys and the rules of sudo
// and doas. It runs nothing, and takes PAM to be set up as distributions ship it.
package login

import (
	"errors"
	"io/fs"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/textaragent/textar-agent/internal/host/accounts"
	"github.com/textaragent/textar-agent/internal/host/proc"
	"github.com/textaragent/textar-agent/internal/host/sshd"
)

// A Root is a root as it will be. Names are relative to it.
type Root interface {
	sshd.Files
	// Stat returns a path's permissions, and the names of its owner and group.
	Stat(name string) (mode fs.FileMode, owner, group string, ok bool)
	Executable(name string) bool
	// Unknown reports whether only the run can tell what a file will hold, as with a download.
	Unknown(name string) bool
}

// Two marks stand in a forecast file for what only the run can fill in.
const (
	// NewID is the number of a user or a group that is yet to be made.
	NewID = "?"
	// ImportMark starts a line of authorized_keys that names an id to import.
	ImportMark = "# keys to come from "
)

// An Account says how one user can log in.
type Account struct {
	User string
	// SSH lists the ways in: "key", "certificate" and "password", or several
	// of those joined by "+" where sshd demands them together.
	SSH []string
	// Keys counts the usable keys, and Imports names the ids and the files that bring more.
	Keys    int
	Imports []string
	// Console says that the user's password works on the console.
	Console bool
	// Sudo and Doas are "" or a [Right].
	Sudo, Doas Right
	// Notes say what limits the user, or why a key or a password is of no use.
	Notes []string
}

// A Report lists the users who have a key or a password, and any second account with uid 0.
type Report struct {
	Accounts []Account
	// Caveats name what the files cannot tell.
	Caveats []string
	// HasSSHD says that sshd is installed, or is taken to come.
	HasSSHD bool
	// Fault is a mistake in its configuration that keeps sshd from starting.
	Fault string
	// Partial says that a file could not be read, so somebody may be missing.
	Partial bool
}

// A survey is one reading of a root.
type survey struct {
	Report
	root Root
	// installs says that packages are to come, which may bring a missing program.
	installs bool
	today    int64
	config   *sshd.Config
	sudoers  *sudoers
	doas     [][]string
	// uids gives each user's id. Several users may share one.
	uids map[string]string
}

// A user is an account with what the other files say of it.
type user struct {
	accounts.User
	groups []string
	// hash is the password's field, and hasPassword says that it can be typed.
	hash                             string
	hasPassword, mustChange, expired bool
}

// Survey returns who can log in at the given time, or nil if the root has no
// accounts. With installs, a program that is missing is taken to come.
func Survey(root Root, now time.Time, installs bool) *Report {
	s := &survey{root: root, installs: installs, today: now.Unix() / (24 * 60 * 60)}
	users := s.users()
	if len(users) == 0 {
		return nil
	}
	s.findSSHD()
	for _, u := range users {
		a, listed := s.account(u)
		if u.UID == "0" && u.Name != "root" {
			a.Notes, listed = append(a.Notes, "has uid 0, and so all of root's rights"), true
		}
		if listed {
			s.Accounts = append(s.Accounts, a)
		}
	}
	return &s.Report
}

// read returns a file's text, and notes if it is there but cannot be read.
func (s *survey) read(name string) string {
	data, err := s.root.ReadFile(name)
	if errors.Is(err, fs.ErrPermission) {
		s.Partial = true
		s.caveat("some files cannot be read without privileges, so keys, passwords and sudo rules may be missing here")
	}
	return string(data)
}

func (s *survey) caveat(text string) {
	if !slices.Contains(s.Caveats, text) {
		s.Caveats = append(s.Caveats, text)
	}
}

func (s *survey) has(program string) bool {
	_, found := proc.LookPath(program, s.root.Executable)
	return found
}

func (s *survey) exists(name string) bool {
	_, _, _, found := s.root.Stat(name)
	return found
}

func (s *survey) users() []user {
	shadow := map[string][]string{}
	for _, f := range slices.Backward(accounts.Records(s.read("etc/shadow"), 8)) {
		shadow[f[0]] = f
	}
	groupName, memberOf := map[string]string{}, map[string][]string{}
	for _, g := range slices.Backward(accounts.Groups(s.read("etc/group"))) {
		groupName[g.GID] = g.Name
		for _, member := range g.Members {
			memberOf[member] = append(memberOf[member], g.Name)
		}
	}
	delete(groupName, NewID)

	var users []user
	s.uids = map[string]string{"root": "0"}
	seen := map[string]bool{}
	for _, line := range accounts.Users(s.read("etc/passwd")) {
		if seen[line.Name] {
			continue // the first line with a name counts
		}
		seen[line.Name] = true
		if id, err := strconv.ParseUint(line.UID, 10, 32); err == nil {
			line.UID = strconv.FormatUint(id, 10) // 00 is 0 too
		}
		s.uids[line.Name] = line.UID
		u := user{User: line, hash: line.Password, groups: memberOf[line.Name]}
		if name, ok := groupName[u.GID]; ok {
			u.groups = append(u.groups, name)
		}
		if f := shadow[u.Name]; f != nil && line.Password == "x" {
			expires, _ := strconv.ParseInt(f[7], 10, 64)
			u.hash, u.mustChange, u.expired = f[1], f[2] == "0", expires > 0 && expires <= s.today
		}
		u.hasPassword = accounts.IsPassword(u.hash)
		users = append(users, u)
	}
	return users
}

// account describes a user, and says whether there is anything to tell.
func (s *survey) account(u user) (a Account, listed bool) {
	a = Account{User: u.Name, Console: u.hasPassword || u.hash == ""}
	hasKeys := s.addSSH(&a, u)
	listed = hasKeys || a.Console

	var barred string
	switch shell := strings.TrimPrefix(u.Shell, "/"); {
	case slices.Contains([]string{"nologin", "false", "true", "sync", "halt", "shutdown"}, path.Base(shell)):
		barred = "its shell is " + u.Shell
	case u.expired:
		barred = "the account has expired"
	case shell == "" || s.root.Executable(shell):
	case s.installs:
		a.Notes = append(a.Notes, "only once a package has brought its shell, "+u.Shell)
	default:
		barred = "its shell, " + u.Shell + ", is not installed"
	}
	if barred != "" {
		return Account{User: u.Name, Notes: []string{barred}}, listed
	}
	if !a.Console && a.SSH == nil {
		return a, listed
	}

	if u.hash == "" {
		a.Notes = append(a.Notes, "the password is empty")
	}
	if u.mustChange && a.Console {
		a.Notes = append(a.Notes, "must change the password at the first login")
	}
	if u.UID != "0" {
		a.Sudo, a.Doas = s.usable(&a, "sudo", s.sudoRight(u)), s.usable(&a, "doas", s.doasRight(u))
	}
	return a, true
}

// usable returns a right if the user can make use of it, and otherwise notes why not.
func (s *survey) usable(a *Account, program string, r Right) Right {
	switch {
	case r == "":
		return r
	case !s.has(program) && !s.installs:
		a.Notes = append(a.Notes, "no "+program+", which is not installed")
	case r == WithPassword && !a.Console && !s.Partial:
		a.Notes = append(a.Notes, "no "+program+", which asks for a password that the user does not have")
	default:
		return r
	}
	return ""
}
