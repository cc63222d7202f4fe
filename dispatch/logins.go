package dispatch

import (
	"strconv"
	"strings"

	"github.com/textaragent/textar-agent/internal/host/login"
)

// Logins says who will be able to log in once the whole bundle is applied.
type Logins struct {
	// Accounts lists the users who have a key or a password, even one of no
	// use, and any account beside root that has uid 0.
	Accounts []Login `json:"accounts"`
	// Caveats name what planning cannot tell, such as the effect of a script.
	Caveats []string `json:"caveats"`
}

// A Login says how one user can log in.
type Login struct {
	User string `json:"user"`
	// SSH lists the ways in through sshd: "key", "certificate" and "password",
	// or several of those joined by "+" where sshd demands them together.
	SSH []string `json:"ssh"`
	// Keys counts the keys that sshd accepts, and Imports names the ids, such
	// as "gh:alice", from which the run fetches more, and any file of keys that
	// it fetches whole.
	Keys    int      `json:"keys"`
	Imports []string `json:"imports,omitempty"`
	// Console says that the user's password works on the console.
	Console bool `json:"console"`
	// Sudo and Doas are "nopasswd" or "passwd" if the user can run any command
	// as root, "limited" for less than that, and otherwise empty.
	Sudo string `json:"sudo,omitempty"`
	Doas string `json:"doas,omitempty"`
	// Notes say what limits the user, or why a key or a password is of no use.
	Notes []string `json:"notes,omitempty"`
}

// String says it in words, without the user's name: "SSH with 2 keys; sudo
// without a password". It may hold any character.
func (l Login) String() string {
	var keys, ways, parts []string
	if l.Keys == 1 {
		keys = append(keys, "1 key")
	} else if l.Keys > 1 {
		keys = append(keys, strconv.Itoa(l.Keys)+" keys")
	}
	if l.Imports != nil {
		keys = append(keys, "the keys of "+strings.Join(l.Imports, ", "))
	}
	for _, way := range l.SSH {
		if way == "key" {
			ways = append(ways, keys...)
		} else {
			ways = append(ways, "a "+strings.ReplaceAll(way, "+", " and then a "))
		}
	}
	if ways != nil {
		parts = append(parts, "SSH with "+strings.Join(ways, " or "))
	}
	if l.Console {
		parts = append(parts, "console with a password")
	}
	if parts == nil {
		parts = append(parts, "cannot log in")
	}
	words := map[login.Right]string{
		login.WithoutPassword: " without a password", login.WithPassword: " with the password", login.SomeCommands: " for some commands",
	}
	if l.Sudo != "" {
		parts = append(parts, "sudo"+words[login.Right(l.Sudo)])
	}
	if l.Doas != "" {
		parts = append(parts, "doas"+words[login.Right(l.Doas)])
	}
	return strings.Join(append(parts, l.Notes...), "; ")
}
