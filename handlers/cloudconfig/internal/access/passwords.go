package access

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/internal/host/accounts"
	"github.com/textaragent/textar-agent/internal/provision"
)

// readPassword reads a user's own password keys. They give way to chpasswd, which
// runs later: if both took effect, each repeat of one would undo the other.
func (u *user) readPassword(inChpasswd bool) provision.Password {
	get := u.keys.Get
	p := provision.Password{Plain: readPlainPassword(get("plain_text_passwd")), Hash: readHash(get("hashed_passwd")), FirstHash: readHash(get("passwd"))}
	if p.Hash != "" {
		p.Plain = ""
	}
	lock := get("lock_passwd")
	at := u.at.Near(cmp.Or(get("hashed_passwd"), get("plain_text_passwd"), get("passwd"), lock))
	p.Lock, p.Unlock = lock.Bool(p.Plain != "" || p.Hash != ""), lock.IsFalse()
	if inChpasswd {
		if p.Sets() || p.Lock {
			at.Warn("its password keys give way to password or chpasswd, which sets and unlocks the password")
		}
		return provision.Password{}
	}
	if p.Sets() && !lock.Given() {
		at.Warn("the password is set but locked; add lock_passwd: false to log in with it")
	}
	return p
}

func readPlainPassword(v document.Value) string {
	s := v.OneLine()
	if len(s) > 511 {
		v.Fail("is longer than the 511 bytes that PAM takes; shorten it")
	}
	return s
}

func readHash(v document.Value) string {
	s := v.OneLine()
	if s != "" && !isHash(s) && strings.Trim(s, "!*") != "" && !isHash(strings.TrimLeft(s, "!*")) {
		v.Fail("is not a password hash; make one with mkpasswd, or use plain_text_passwd or type: text")
	}
	return s
}

// isHash recognises the $id$salt$hash form of crypt(5).
func isHash(s string) bool {
	schemes := []string{"1", "2a", "2b", "2x", "2y", "5", "6", "7", "y", "gy", "sha1"}
	parts := strings.Split(s, "$")
	return len(parts) >= 4 && parts[0] == "" && slices.Contains(schemes, parts[1]) && !strings.ContainsAny(s, ": ")
}

// keepsOldPassword reports, with a warning, that a user's passwd will not be applied.
func keepsOldPassword(p *module.Plan, u *user) bool {
	pw := u.password
	if pw.FirstHash == "" || pw.Hash != "" || pw.Plain != "" {
		return false
	}
	_, line, _ := strings.Cut("\n"+p.Root.Read("etc/shadow"), "\n"+u.Name+":")
	field, _, _ := strings.Cut(line, ":")
	old := strings.TrimLeft(field, "!*")
	if !accounts.IsPassword(old) || old == strings.TrimLeft(pw.FirstHash, "!*") {
		return false
	}
	p.Warn(u.keys.Get("passwd"), "is not applied, because the user has a password already; hashed_passwd would replace it")
	return true
}

// passwordList is what password and chpasswd come to.
type passwordList struct {
	items []passwordItem
	// index finds a user's item, and byPart also knows those that a later part replaced.
	index  map[string]int
	byPart map[document.PartName]bool
	expire bool
	// keptBy holds the parts that say expire: false.
	keptBy map[int]bool
}

func (l *passwordList) has(name string) bool {
	_, ok := l.index[name]
	return ok
}

type passwordItem struct {
	at   document.Value
	name string
	provision.Password
}

func (l *passwordList) add(at document.Value, name string, secret document.Value, kind string) {
	item := passwordItem{at: at, name: name}
	if kind == "" {
		switch text := secret.OneLine(); {
		case text == "R" || text == "RANDOM":
			kind = "RANDOM"
		case isHash(text):
			kind = "hash"
		case text == "" && !secret.Is(""):
			return // reported already
		}
	}
	switch kind {
	case "RANDOM":
		at.Fail("random passwords are not supported, because they would have to be logged; give a hash")
	case "hash":
		item.Hash = readHash(secret)
	default:
		item.Plain = readPlainPassword(secret)
	}
	if secret.Is("") {
		at.Fail("the password is empty; give one")
	}
	if l.byPart[at.Qualify(name)] && name != "" {
		at.Fail("sets a password for the same user again; keep one")
	}
	l.byPart[at.Qualify(name)] = true
	if l.has(name) {
		l.items[l.index[name]] = item
	} else {
		l.index[name], l.items = len(l.items), append(l.items, item)
	}
}

// addAll reads the passwords in one part's chpasswd.
func (l *passwordList) addAll(keys document.Fields) {
	for _, item := range keys.Get("users").Items() {
		f := item.Fields()
		kind := cmp.Or(f.Get("type").Chosen(), "hash")
		if f.Need(item, "name") && (kind == "RANDOM" || f.Need(item, "password")) {
			l.add(item, readAccountName(f.Get("name")), f.Get("password"), kind)
		}
	}
	list := keys.Get("list")
	for _, item := range list.OneOrMore() {
		lines := slices.Values([]string{item.Text()})
		if list.IsScalar() {
			lines = strings.SplitSeq(item.Text(), "\n")
		}
		for line := range lines {
			if !item.CountName() {
				break
			}
			if item.IsBlock() {
				line = strings.TrimRight(line, " \t\n")
			}
			if name, secret, ok := strings.Cut(line, ":"); ok {
				l.add(item, readAccountName(item.Piece(strings.TrimSpace(name))), item.Piece(secret), "")
			} else if strings.TrimSpace(line) != "" {
				item.Fail("each line must be user:password")
			}
		}
	}
}

func readPasswords(doc document.Fields, r *userList) passwordList {
	l := passwordList{index: map[string]int{}, byPart: map[document.PartName]bool{}, keptBy: map[int]bool{}}
	var expire document.Value
	for _, v := range doc.Get("chpasswd").Layers() {
		keys := v.Fields()
		expire, l.keptBy[v.PartIndex()] = keys.Get("expire").Over(expire), !keys.Get("expire").Bool(true)
		l.addAll(keys)
	}
	l.expire = !expire.IsFalse()
	if v := doc.Get("password"); v.Given() {
		if len(l.items) > 0 {
			v.Warn("is not applied, because chpasswd lists passwords")
		} else if u := r.recipient(v); u != nil {
			l.add(v, u.Name, v, "")
		}
	}
	if expire.Given() && l.expire && len(l.items) == 0 {
		expire.Warn("does nothing, because it covers only the passwords of chpasswd and password")
	}
	return l
}

func setPasswords(p *module.Plan, l passwordList, r *userList, db provision.Accounts) {
	for _, item := range l.items {
		r.expect(p, item.at, item.name, db)
		summary, needs := "set the password of ", []string{"chpasswd"}
		if l.expire && bool(p.Root.AccountTools()) {
			p.Refuse(item.at, "BusyBox's tools cannot expire a password; set chpasswd.expire to false, or add the shadow package to the image")
		} else if l.expire {
			summary, needs = "set and expire the password of ", append(needs, "chage")
		}
		input := provision.Input(item.Digestible(), fmt.Sprint(!l.keptBy[item.at.PartIndex()]))
		p.Act(item.at, dispatch.Action{
			ID: "chpasswd/" + item.name, Input: input, Summary: summary + item.name,
			Needs: needs, Drifted: r.creates(item.name, db), Forecast: []dispatch.File{provision.ForecastPassword(item.name, &item.Password, l.expire)},
			Run: provision.WithTools(func(t provision.Tools) error {
				if err := item.Apply(t, item.name, false); err != nil || !l.expire {
					return err
				}
				return t.Run("chage", "-d", "0", item.name)
			}),
		})
	}
}
