package accounts

import (
	"errors"
	"io/fs"
	"testing"
	"testing/fstest"
)

func TestLookups(t *testing.T) {
	db := New(fstest.MapFS{
		"etc/passwd":     {Data: []byte("root:x:7:7::/:\r\n#old:x:1:1::/:\nann:x:1500:1600::/:\nann:x:9:9::/:\nbroken\nodd:x:4294967295:1::/:")},
		"usr/lib/passwd": {Data: []byte("sshd:x:74:74::/:\n")},
		"etc/group":      {Data: []byte("staff:x:1600:ann\n")},
	}.ReadFile)
	for name, want := range map[string]uint32{"root": 0, "ann": 1500, "sshd": 74, "42": 42} {
		if got, err := db.UserID(name); got != want || err != nil {
			t.Errorf("%s: got %d, %v", name, got, err)
		}
	}
	for _, name := range []string{"#old", "broken", "odd", "staff", "-1", "4294967295"} {
		if _, err := db.UserID(name); !errors.Is(err, ErrUnknown) {
			t.Errorf("%s: got %v", name, err)
		}
	}
	if gid, err := db.PrimaryGroup("1500"); err != nil || db.GroupName(gid) != "staff" || db.UserName(3) != "3" {
		t.Errorf("got group %d, %v", gid, err)
	}
}

func TestUnreadableIsNotUnknown(t *testing.T) {
	db := New(func(string) ([]byte, error) { return nil, fs.ErrPermission })
	if _, err := db.GroupID("staff"); !errors.Is(err, fs.ErrPermission) {
		t.Errorf("got %v", err)
	}
}
