package accounts

import (
	"slices"
	"strings"
)

// A User is a line of /etc/passwd.
type User struct{ Name, Password, UID, GID, Gecos, Home, Shell string }

// A Group is a line of /etc/group.
type Group struct {
	Name, GID string
	Members   []string
}

// Records splits a file such as /etc/shadow at its colons. It leaves out
// comments, and lines with fewer than n fields.
func Records(text string, n int) (all [][]string) {
	for line := range strings.Lines(text) {
		if f := strings.Split(strings.TrimSpace(line), ":"); len(f) >= n && !strings.HasPrefix(f[0], "#") {
			all = append(all, f)
		}
	}
	return all
}

// Users reads the text of /etc/passwd, in order.
func Users(text string) (all []User) {
	for _, f := range Records(text, 7) {
		all = append(all, User{Name: f[0], Password: f[1], UID: f[2], GID: f[3], Gecos: f[4], Home: f[5], Shell: f[6]})
	}
	return all
}

// Groups reads the text of /etc/group, in order.
func Groups(text string) (all []Group) {
	for _, f := range Records(text, 4) {
		all = append(all, Group{Name: f[0], GID: f[2], Members: strings.Split(f[3], ",")})
	}
	return all
}

// IsPassword reports whether a field of /etc/shadow is a hash that a password
// can match. It is not if it is empty, locked, or a word such as "*" or "x".
func IsPassword(field string) bool {
	const desLength = 13
	return strings.HasPrefix(field, "$") || len(field) == desLength && !strings.ContainsAny(field, "!*")
}

// Local holds the users and groups of /etc/passwd and /etc/group.
type Local struct {
	Users  map[string]User
	Groups map[string]Group // by name and by number
}

// ReadLocal gets the two files from read. The user root is there even in an empty root.
func ReadLocal(read func(name string) string) Local {
	db := Local{map[string]User{"root": {Name: "root", UID: "0", GID: "0", Home: "/root"}}, map[string]Group{}}
	// Of two lines with one name, the first counts.
	for _, u := range slices.Backward(Users(read("etc/passwd"))) {
		db.Users[u.Name] = u
	}
	for _, g := range slices.Backward(Groups(read("etc/group"))) {
		db.Groups[g.Name], db.Groups[g.GID] = g, g
	}
	return db
}

// HasGroup reports whether there is a group of that name or number.
func (db Local) HasGroup(group string) bool {
	_, ok := db.Groups[group]
	return ok
}

// IsMember reports whether /etc/group lists a user in a group.
func (db Local) IsMember(name, group string) bool {
	return slices.Contains(db.Groups[group].Members, name)
}
