package accounts

import "strings"

// A User is a line of /etc/passwd.
type User struct{ Name, UID, GID, Gecos, Home, Shell string }

// A Group is a line of /etc/group.
type Group struct {
	Name, GID string
	Members   []string
}

// Records splits a file such as /etc/shadow at its colons. It leaves out
// comments, and lines with fewer than n fields.
func Records(text string, n int) [][]string {
	var all [][]string
	for line := range strings.Lines(text) {
		if f := strings.Split(strings.TrimSpace(line), ":"); len(f) >= n && !strings.HasPrefix(f[0], "#") {
			all = append(all, f)
		}
	}
	return all
}

// Users reads the text of /etc/passwd, in order.
func Users(text string) []User {
	var all []User
	for _, f := range Records(text, 7) {
		all = append(all, User{Name: f[0], UID: f[2], GID: f[3], Gecos: f[4], Home: f[5], Shell: f[6]})
	}
	return all
}

// Groups reads the text of /etc/group, in order.
func Groups(text string) []Group {
	var all []Group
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
