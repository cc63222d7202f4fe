package accounts

import "slices"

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
