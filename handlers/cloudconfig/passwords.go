package cloudconfig

import (
	"cmp"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"github.com/go-crypt/crypt/algorithm"
	"github.com/go-crypt/crypt/algorithm/scrypt"
	"github.com/go-crypt/crypt/algorithm/shacrypt"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/host/accounts"
)

// A password says what an account's field in /etc/shadow should come to.
type password struct {
	plain, hash string
	// firstHash is for an account that has no password.
	firstHash    string
	lock, unlock bool
	// lockMark goes before the hash to lock it.
	lockMark string
}

func (p password) sets() bool { return p.plain != "" || p.hash != "" || p.firstHash != "" }

func (p password) digestible() string {
	return string(input(p.plain, p.hash, p.firstHash, fmt.Sprint(p.lock, p.unlock)))
}

// readPassword reads a user's own password keys. They give way to chpasswd, which
// runs later: if both took effect, each repeat of one would undo the other.
func (u *user) readPassword(inChpasswd map[string]bool) password {
	get := u.keys.get
	p := password{plain: get("plain_text_passwd").plainPassword(), hash: get("hashed_passwd").hash(), firstHash: get("passwd").hash()}
	if p.hash != "" {
		p.plain = ""
	}
	lock := get("lock_passwd")
	p.lock, p.unlock = lock.Bool(p.plain != "" || p.hash != ""), lock.IsFalse()
	if inChpasswd[u.name] {
		if p.sets() || p.lock {
			u.at.warn("its password keys give way to password or chpasswd, which sets and unlocks the password")
		}
		return password{}
	}
	if p.sets() && !lock.Given() {
		u.at.warn("the password is set but locked; add lock_passwd: false to log in with it")
	}
	return p
}

func (v value) plainPassword() string {
	s := v.OneLine()
	if len(s) > 511 {
		v.Fail("is longer than the 511 bytes that PAM takes; shorten it")
	}
	return s
}

func (v value) hash() string {
	s := v.OneLine()
	if s != "" && !isHash(s) && strings.Trim(s, "!*") != "" && !isHash(strings.TrimLeft(s, "!*")) {
		v.Fail("is not a password hash; make one with mkpasswd, or use plain_text_passwd or type: text")
	}
	return s
}

// isHash recognises the $id$salt$hash form of crypt(5).
func isHash(s string) bool {
	parts := strings.Split(s, "$")
	if len(parts) < 4 || parts[0] != "" || strings.ContainsAny(s, ": ") {
		return false
	}
	switch parts[1] {
	case "1", "2a", "2b", "2x", "2y", "5", "6", "7", "y", "gy", "sha1":
		return true
	}
	return false
}

// lockMark returns what locks a password and leaves key logins open. Without
// PAM, sshd takes the usual ! for a lock on the whole account.
func (p *planner) lockMark() string {
	config := p.sshdConfig()
	if config.Global().UsesPAM() || !config.Found && p.exists("etc/pam.d") {
		return "!"
	}
	return "*"
}

// apply brings the password into line, and runs nothing if it is already.
func (p password) apply(t tools, name string, created bool) error {
	if !p.sets() && !p.lock && !p.unlock && !created {
		return nil
	}
	field, err := shadowField(t, name)
	if err != nil {
		return err
	}
	if p.plain != "" && !matches(strings.TrimLeft(field, "!*"), p.plain) {
		// The root's own tool picks the hash that its system reads.
		if err := t.feed(name+":"+p.plain+"\n", "chpasswd"); err != nil {
			return err
		}
		if field, err = shadowField(t, name); err != nil {
			return err
		}
	}
	if want := p.settle(field, created); want != field {
		return t.feed(name+":"+want+"\n", "chpasswd", "-e")
	}
	return nil
}

// settle returns what a field of /etc/shadow should become. A plain password
// has been hashed into it already.
func (p password) settle(field string, created bool) string {
	hash, lock := strings.TrimLeft(field, "!*"), p.lock
	// useradd leaves only exclamation marks, so this holds after a crash too.
	untouched := created || field != "" && strings.Trim(field, "!") == ""
	switch {
	case p.hash != "":
		hash = p.hash
	case p.plain != "":
	case untouched, p.firstHash != "" && !accounts.IsPassword(hash):
		hash, lock = p.firstHash, !p.unlock
	case !p.lock && !p.unlock:
		return field
	}
	switch {
	case hash == "" && field != "" && (field[0] == '*' || p.lockMark == "!"):
		return field
	case lock || hash == "": // an empty field would let anyone in
		return p.lockMark + strings.TrimLeft(hash, "!*")
	}
	return hash
}

// keepsOldPassword reports, with a warning, that a user's passwd will not be applied.
func (p *planner) keepsOldPassword(u *user) bool {
	pw := u.password
	if pw.firstHash == "" || pw.hash != "" || pw.plain != "" {
		return false
	}
	_, line, _ := strings.Cut("\n"+p.read("etc/shadow"), "\n"+u.name+":")
	field, _, _ := strings.Cut(line, ":")
	old := strings.TrimLeft(field, "!*")
	if !accounts.IsPassword(old) || old == strings.TrimLeft(pw.firstHash, "!*") {
		return false
	}
	p.warn(u.keys.get("passwd"), "is not applied, because the user has a password already; hashed_passwd would replace it")
	return true
}

func shadowField(t tools, name string) (string, error) {
	for _, file := range []string{"etc/shadow", "etc/passwd"} {
		data, _ := fs.ReadFile(t.Root(), file)
		for _, f := range accounts.Records(string(data), 2) {
			if f[0] == name && f[1] != "x" {
				return f[1], nil
			}
		}
	}
	return "", fmt.Errorf("the user %s is not in /etc/shadow; list it under users", name)
}

// matches reports whether hash is that of plain. Setting the same password
// again would change its salt. A scheme that is not known here never matches.
func matches(hash, plain string) bool {
	var decode func(string) (algorithm.Digest, error)
	switch {
	case strings.HasPrefix(hash, "$y$"):
		decode = scrypt.Decode
	case strings.HasPrefix(hash, "$5$"), strings.HasPrefix(hash, "$6$"):
		decode = shacrypt.Decode
	default:
		return false
	}
	digest, err := decode(hash)
	return err == nil && digest.Match(plain)
}

// passwordList is what password and chpasswd come to.
type passwordList struct {
	items  []passwordItem
	names  map[string]bool
	expire bool
}

type passwordItem struct {
	at   value
	name string
	password
}

func (l *passwordList) add(at value, name string, secret value, kind string) {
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
		item.hash = secret.hash()
	default:
		item.plain = secret.plainPassword()
	}
	if secret.Is("") {
		at.Fail("the password is empty; give one")
	}
	if l.names[name] && name != "" {
		at.Fail("sets a password for the same user again; keep one")
	}
	l.names[name] = true
	l.items = append(l.items, item)
}

func readPasswords(doc fields, r *userList) passwordList {
	keys := doc.get("chpasswd").fields()
	l := passwordList{names: map[string]bool{}, expire: keys.get("expire").Bool(true)}
	for _, item := range keys.get("users").list() {
		f := item.fields()
		kind := cmp.Or(f.get("type").choice(), "hash")
		if f.need(item, "name") && (kind == "RANDOM" || f.need(item, "password")) {
			l.add(item, f.get("name").accountName(), f.get("password"), kind)
		}
	}
	list := keys.get("list")
	for _, item := range list.oneOrMore() {
		lines := slices.Values([]string{item.Text()})
		if list.IsScalar() {
			lines = strings.SplitSeq(item.Text(), "\n")
		}
		for line := range lines {
			if !item.countName() {
				break
			}
			if item.IsBlock() {
				line = strings.TrimRight(line, " \t\n")
			}
			if name, secret, ok := strings.Cut(line, ":"); ok {
				l.add(item, item.part(strings.TrimSpace(name)).accountName(), item.part(secret), "")
			} else if strings.TrimSpace(line) != "" {
				item.Fail("each line must be user:password")
			}
		}
	}
	if v := doc.get("password"); v.Given() {
		if len(l.items) > 0 {
			v.warn("is not applied, because chpasswd lists passwords")
		} else if u := r.recipient(v); u != nil {
			l.add(v, u.name, v, "")
		}
	}
	if v := keys.get("expire"); v.Given() && l.expire && len(l.items) == 0 {
		v.warn("does nothing, because it covers only the passwords of chpasswd and password")
	}
	return l
}

func (p *planner) setPasswords(l passwordList, r *userList, db accountDB) {
	for _, item := range l.items {
		r.expect(p, item.at, item.name, db)
		summary, needs := "set the password of ", []string{"chpasswd"}
		if l.expire && bool(p.accountTools()) {
			p.refuse(item.at, "BusyBox's tools cannot expire a password; set chpasswd.expire to false, or add the shadow package to the image")
		} else if l.expire {
			summary, needs = "set and expire the password of ", append(needs, "chage")
		}
		p.act(item.at, dispatch.Action{
			ID: "chpasswd/" + item.name, Input: input(item.digestible(), fmt.Sprint(l.expire)), Summary: summary + item.name,
			Needs: needs, Drifted: r.creates(item.name, db), Forecast: []dispatch.File{forecastPassword(item.name, &item.password, l.expire)},
			Run: withTools(func(t tools) error {
				if err := item.apply(t, item.name, false); err != nil || !l.expire {
					return err
				}
				return t.run("chage", "-d", "0", item.name)
			}),
		})
	}
}
