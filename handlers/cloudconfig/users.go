package cloudconfig

import (
	"bytes"
	"cmp"
	"maps"
	"math"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/textaragent/textar-agent/internal/host/login"
	"github.com/textaragent/textar-agent/internal/host/sshd"
	"github.com/textaragent/textar-agent/internal/provision"
)

// accountChars are what a user's or group's name holds beside letters and digits.
const accountChars = "_.-@$"

// userKeys are the keys of one user.
func userKeys() keys {
	return keys{
		"name": aText, "uid": aNumber, "gecos": aText, "homedir": aText, "shell": aText, "system": aBool,
		"groups": either(oneOrMore(aText), mapOf(aText)), "primary_group": aText, "create_groups": aBool,
		"no_create_home": aBool, "no_log_init": aBool, "no_user_group": aBool,
		"expiredate": aText, "inactive": aNumber, "selinux_user": aText,
		"passwd": aText, "hashed_passwd": aText, "plain_text_passwd": aText, "lock_passwd": aBool,
		"ssh_authorized_keys": oneOrMore(aText), "sudo": indivisible(oneOrMore(aText)), "doas": oneOrMore(aText),
		"ssh_import_id": oneOrMore(aText), "ssh_redirect_user": aBool,
		"snapuser": unsupported("run snap create-user from runcmd"),
	}
}

// A user is an account, and what else the document says of it.
type user struct {
	at value
	// mentions are the places that name the user, and keys is what they come to.
	mentions []mention
	keys     fields
	// shares holds the account as each part describes it, if it says more than the name.
	shares []*user
	provision.Account
	isDefault bool
	// isNew says that the root lacks the user. Planning sets it.
	isNew    bool
	password provision.Password
	// authorized holds the lines for authorized_keys.
	authorized []keyLine
	imports    []importID
	// sudoAt is absent if the document says nothing of the user's sudo rules.
	sudoAt               value
	sudoRules, doasRules []string
}

// A mention is a place that names a user, with the keys that it gives.
type mention struct {
	at   value
	keys fields
}

// A userList gathers the users of a document, in order. A user who is named
// again has the keys of both places, and within a part the later ones win.
type userList struct {
	users  []*user
	byName map[string]*user
	// namedDefault is the default user's name, if the document gives it.
	namedDefault string
	// needDefault holds the keys that ask for a default user where there is none.
	needDefault []value
	// defaults are the mentions in system_info.default_user.
	defaults []mention
	// defaultLeftOut says that the document lists its users, and not the default one.
	defaultLeftOut bool
}

func readUsers(doc fields) *userList {
	r := &userList{byName: map[string]*user{}}
	described := doc.get("system_info").fields().get("default_user")
	var names []value
	for _, v := range described.layers() {
		keys := v.fields()
		r.defaults, names = append(r.defaults, mention{v, keys}), append(names, keys.get("name"))
	}
	var own []mention
	for _, v := range doc.get("user").where(value.Given).layers() {
		keys := fields{"name": v}
		if !v.IsScalar() {
			keys = v.fields()
		}
		own, names = append(own, mention{v, keys}), append(names, keys.get("name"))
	}
	for _, name := range joined(names...).layers() {
		if name.Given() && !name.Is("default") {
			r.namedDefault = cmp.Or(name.accountName(), "default")
		}
	}
	for _, m := range own {
		r.add(m.at, value{}, m.keys)
	}
	for _, v := range doc.get("users").layers() {
		r.readList(v)
	}

	r.defaultLeftOut = doc.get("users").Present() && !slices.ContainsFunc(r.users, func(u *user) bool { return u.isDefault })
	if described.Given() && r.defaultLeftOut {
		described.warn("makes no user, because users does not list default")
	} else if described.Given() {
		r.defaultUser(described)
	}
	return r
}

// readList reads one part's key users.
func (r *userList) readList(v value) {
	if v.IsMap() {
		for _, kv := range v.pairs() {
			if kv.val.IsMap() {
				r.add(kv.val, kv.key, kv.val.fields())
			} else if kv.val.Bool(true) {
				r.add(kv.val, kv.key, nil)
			}
		}
		return
	}
	for _, item := range v.oneOrMore() {
		if !item.IsMap() {
			for _, name := range item.commaList() {
				r.add(name, name, nil)
			}
		} else if keys := item.fields(); keys.need(item, "name") {
			r.add(item, keys.get("name"), keys)
		}
	}
}

// add notes a user. With no name, it is the default user.
func (r *userList) add(at, name value, keys fields) {
	var u *user
	if !name.Given() || name.Is("default") {
		u = r.defaultUser(at)
	} else {
		u = r.user(at, name.accountName())
	}
	u.mentions = append(u.mentions, mention{at, keys})
}

// user finds or adds a user. One with a bad name is kept, to be checked too.
func (r *userList) user(at value, name string) *user {
	u := r.byName[name]
	if u == nil || name == "" {
		u = &user{at: at, Account: provision.Account{Name: name}}
		r.byName[name] = u
		r.users = append(r.users, u)
	}
	return u
}

// defaultName is the document's name for the default user, or else the policy's.
func (r *userList) defaultName(at value) string { return cmp.Or(r.namedDefault, at.r.defaultUser) }

// defaultUser is the user that a key with no name in it asks for.
func (r *userList) defaultUser(at value) *user {
	name := r.defaultName(at)
	if name == "" {
		r.needDefault = append(r.needDefault, at)
	} else {
		name = at.part(name).accountName()
	}
	u := r.user(at, name)
	if !u.isDefault {
		u.isDefault, u.mentions = true, slices.Concat(r.defaults, u.mentions)
	}
	return u
}

// recipient returns the default user for a key that gives it a password or SSH
// keys. Where users leaves that user out, cloud-init gives them to nobody.
func (r *userList) recipient(at value) *user {
	name := r.defaultName(at)
	switch listed := r.byName[name]; {
	case !r.defaultLeftOut:
	case name == "":
		at.warn("is for the default user, and there is none; move it into an item of users")
		return nil
	case listed == nil:
		at.warn("also makes the default user, with sudo, although users does not list it; add default there, or move this into an item of users")
	case !listed.isDefault && !slices.ContainsFunc(listed.mentions, func(m mention) bool { return m.keys.get("sudo").Present() }) && name != "root":
		at.warn("is for the default user, who then also gets sudo; give that user sudo: false if that is not meant")
	}
	return r.defaultUser(at)
}

func (v value) accountName() string {
	name := v.Word("a user or group name", accountChars)
	if len(name) > 32 || isDigits(name) || name != "" && strings.ContainsAny(name[:1], ".@$") {
		v.Fail("is not a user or group name; use at most 32 characters, and start with a letter")
		return ""
	}
	return name
}

// groupRef reads a group's name or number.
func (v value) groupRef() string {
	if v.IsScalar() && isDigits(v.Raw()) {
		return v.Raw()
	}
	return v.accountName()
}

// passwdField reads text that goes between the colons of /etc/passwd.
func (v value) passwdField() string {
	s := v.OneLine()
	if strings.Contains(s, ":") {
		v.Fail("holds a colon, which /etc/passwd cannot; remove it")
	}
	return s
}

func (v value) absolutePath() string {
	s := v.passwdField()
	if s == "" {
		return ""
	}
	if !path.IsAbs(s) {
		v.Fail("must be a path that starts with /")
		return ""
	}
	return path.Clean(s)
}

// read fills in the user from its mentions.
func (u *user) read(passwords passwordList) {
	u.keys = fields{}
	for _, mentions := range byPart(u.mentions, func(m mention) int { return m.at.partIndex() }) {
		share := &user{at: u.at.near(mentions[0].at), keys: fields{}, Account: provision.Account{Name: u.Name}}
		for _, m := range mentions {
			maps.Copy(share.keys, m.keys)
		}
		if share.keys.get("plain_text_passwd").Given() {
			delete(u.keys, "hashed_passwd") // or the earlier part's hash would win
		}
		u.keys.merge(share.keys)
		share.at.quietly(func() { share.readAccount(passwords.byPart[partName{share.at.partIndex(), u.Name}]) })
		if !bytes.Equal(share.Input(share.password), provision.Account{CreateGroups: true}.Input(provision.Password{})) {
			u.shares = append(u.shares, share)
		}
	}
	u.readAccount(passwords.has(u.Name))
	get := u.keys.get
	u.authorized = get("ssh_authorized_keys").authorizedKeys()
	u.imports = get("ssh_import_id").importIDs()
	if v := get("ssh_redirect_user"); v.Bool(false) {
		v.Fail("is not supported; remove it, as the platform's keys go only to the default user")
	}
	u.readSudo()
	u.readDoas()
}

// readAccount reads the keys that go to the account tools.
func (u *user) readAccount(inChpasswd bool) {
	get := u.keys.get
	u.Gecos, u.Home, u.Shell = get("gecos").passwdField(), get("homedir").absolutePath(), get("shell").absolutePath()
	u.PrimaryGroup, u.SELinux = get("primary_group").groupRef(), get("selinux_user").Word("an SELinux user", "_.-")
	u.System, u.NoLog, u.NoGroup = get("system").Bool(false), get("no_log_init").Bool(false), get("no_user_group").Bool(false)
	u.NoHome, u.CreateGroups = get("no_create_home").Bool(false) || u.System, get("create_groups").Bool(true)
	if v := get("uid"); v.Given() {
		u.UID = strconv.FormatInt(v.Int(0, math.MaxUint32-1), 10)
	}
	if v := get("inactive"); v.Given() && (!v.IsFalse() || v.Is("0")) {
		u.Inactive = strconv.FormatInt(v.Int(-1, math.MaxInt32), 10)
	}
	u.ExpireDate = get("expiredate").OneLine()
	if u.ExpireDate != "" {
		if _, err := time.Parse(time.DateOnly, u.ExpireDate); err != nil {
			get("expiredate").Fail("must be a date, written YYYY-MM-DD")
		}
	}

	for _, v := range get("groups").layers() {
		u.Groups = append(u.Groups, readMemberships(v)...)
	}
	u.password = u.readPassword(inChpasswd)
}

func readMemberships(v value) (groups []string) {
	if !v.IsMap() {
		for _, g := range v.commaList() {
			groups = append(groups, g.groupRef())
		}
		return groups
	}
	for _, kv := range v.pairs() {
		if kv.val.Given() {
			kv.val.Fail("takes no value; write the groups as a list")
		}
		groups = append(groups, kv.key.groupRef())
	}
	return groups
}

// isPlain reports whether the document gives the user no more than a password and keys without options.
func (u *user) isPlain() bool {
	plain := []string{"name", "ssh_authorized_keys", "ssh_import_id", "passwd", "hashed_passwd", "plain_text_passwd", "lock_passwd"}
	for key := range u.keys {
		if !slices.Contains(plain, key) {
			return false
		}
	}
	return !slices.ContainsFunc(u.authorized, func(line keyLine) bool { return sshd.SplitKey(line.text).Options != "" })
}

// settleDefaults decides the shell and the home, which planning must know to
// place authorized_keys. An existing account is neither moved nor renumbered, since
// its files would not follow.
func (p *planner) settleDefaults(u *user, db provision.Accounts) {
	if u.isDefault {
		u.FallbackShell = provision.DefaultShell(p.root)
	}
	old, exists := db.Coming.Users[u.Name]
	if now, ok := db.Users[u.Name]; ok {
		old, exists = now, true
	}
	if !exists {
		u.Home = cmp.Or(u.Home, provision.NewHome(p.root, u.Name))
		return
	}
	if u.Home != "" && u.Home != path.Clean(old.Home) {
		p.warn(u.keys.get("homedir"), "is not applied, because the user exists with another home")
	}
	if u.UID != "" && u.UID != old.UID && old.UID != login.NewID {
		p.warn(u.keys.get("uid"), "is not applied, because the user exists with another id")
	}
	u.Home = path.Join("/", old.Home)
}
