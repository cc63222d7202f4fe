package cloudconfig

import (
	"io/fs"
	"slices"

	"github.com/textaragent/textar-agent/internal/host/accounts"
)

// accountDB is the root's local users and groups.
type accountDB struct {
	users  map[string]accounts.User
	groups map[string]accounts.Group // by name and by number
	// coming holds the users as the earlier entries are expected to leave them.
	// Only planning fills it in.
	coming map[string]accounts.User
}

func readAccounts(read func(name string) string) accountDB {
	db := accountDB{users: map[string]accounts.User{}, groups: map[string]accounts.Group{}}
	db.users["root"] = accounts.User{Name: "root", UID: "0", GID: "0", Home: "/root"} // even in an empty root
	// Of two lines with one name, the first counts.
	for _, u := range slices.Backward(accounts.Users(read("etc/passwd"))) {
		db.users[u.Name] = u
	}
	for _, g := range slices.Backward(accounts.Groups(read("etc/group"))) {
		db.groups[g.Name], db.groups[g.GID] = g, g
	}
	return db
}

func (p *planner) readAccounts() accountDB {
	db := readAccounts(p.read)
	db.coming = readAccounts(func(name string) string { return string(p.req.Forecast(name)) }).users
	return db
}

// willHave reports whether the root has a user, or an earlier entry makes it.
func (db accountDB) willHave(name string) bool {
	return db.users[name].Name != "" || db.coming[name].Name != ""
}

func (db accountDB) hasGroup(group string) bool {
	_, ok := db.groups[group]
	return ok
}

func (db accountDB) isMember(name, group string) bool {
	return slices.Contains(db.groups[group].Members, name)
}

// accounts reads the database as it is now. A file that cannot be read counts
// as empty, and the tool that runs next says why.
func (t tools) accounts() accountDB {
	return readAccounts(func(name string) string {
		data, _ := fs.ReadFile(t.Root(), name)
		return string(data)
	})
}
