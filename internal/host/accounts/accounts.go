// Package accounts looks up users and groups in a target root's own files.
package accounts

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"slices"
	"strconv"
)

// ErrUnknown means that the root has no such user or group.
var ErrUnknown = errors.New("not in the target root")

// A DB is one reading of a root's user database.
type DB struct {
	read          func(name string) ([]byte, error)
	users, groups table
}

type account struct {
	name    string
	id, gid uint32
}

type table struct {
	byName map[string]account
	byID   map[uint32]account
	err    error
}

// New returns a database that gets its files from read, when first asked.
func New(read func(name string) ([]byte, error)) *DB { return &DB{read: read} }

// load reads etc/NAME, and then the system accounts that image-based
// distributions keep under /usr.
func (db *DB) load(t *table, name string) *table {
	if t.byName != nil {
		return t
	}
	t.byName, t.byID = map[string]account{}, map[uint32]account{}
	// Of two lines with one name or id, the first counts, so it is entered last.
	for _, dir := range slices.Backward([]string{"etc/", "usr/lib/", "usr/share/baselayout/"}) {
		data, err := db.read(dir + name)
		if err != nil && !errors.Is(err, fs.ErrNotExist) && dir == "etc/" {
			t.err = err
		}
		for _, fields := range slices.Backward(Records(string(data), 3)) {
			t.add(fields)
		}
	}
	return t
}

func (t *table) add(fields []string) {
	id, ok := number(fields[2])
	if !ok {
		return
	}
	a := account{name: fields[0], id: id, gid: id}
	if len(fields) > 4 {
		a.gid, _ = number(fields[3])
	}
	t.byName[a.name], t.byID[id] = a, a
}

// number parses an id. The largest one means "no change" to chown.
func number(s string) (uint32, bool) {
	n, err := strconv.ParseUint(s, 10, 32)
	return uint32(n), err == nil && n != math.MaxUint32
}

func (db *DB) id(t *table, file, kind, name string) (uint32, error) {
	if name == "root" {
		return 0, nil
	}
	if id, ok := number(name); ok {
		return id, nil
	}
	if a, ok := db.load(t, file).byName[name]; ok {
		return a.id, nil
	}
	if t.err != nil {
		return 0, fmt.Errorf("look up the %s %s: %w", kind, name, t.err)
	}
	return 0, fmt.Errorf("the %s %s is %w; create it earlier in the bundle, or give a number", kind, name, ErrUnknown)
}

// UserID resolves a user's name or number.
func (db *DB) UserID(name string) (uint32, error) { return db.id(&db.users, "passwd", "user", name) }

// GroupID resolves a group's name or number.
func (db *DB) GroupID(name string) (uint32, error) { return db.id(&db.groups, "group", "group", name) }

// PrimaryGroup returns the group of a user, given by name or number.
func (db *DB) PrimaryGroup(user string) (uint32, error) {
	uid, err := db.UserID(user)
	if err != nil || uid == 0 {
		return 0, err
	}
	users := db.load(&db.users, "passwd")
	if a, ok := users.byName[user]; ok {
		return a.gid, nil
	}
	if a, ok := users.byID[uid]; ok {
		return a.gid, nil
	}
	return 0, fmt.Errorf("the user %s is %w, so it has no primary group; name a group", user, ErrUnknown)
}

func (db *DB) name(t *table, file string, id uint32) string {
	if id == 0 {
		return "root"
	}
	if a, ok := db.load(t, file).byID[id]; ok {
		return a.name
	}
	return strconv.FormatUint(uint64(id), 10)
}

// UserName returns a user's name, or else the number.
func (db *DB) UserName(uid uint32) string { return db.name(&db.users, "passwd", uid) }

// GroupName returns a group's name, or else the number.
func (db *DB) GroupName(gid uint32) string { return db.name(&db.groups, "group", gid) }
