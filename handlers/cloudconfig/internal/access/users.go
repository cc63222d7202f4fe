package access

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

	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/shape"
	"github.com/textaragent/textar-agent/internal/host/login"
	"github.com/textaragent/textar-agent/internal/host/sshd"
	"github.com/textaragent/textar-agent/internal/provision"
)

// NameChars are what a user's or group's name holds beside letters and digits.
const NameChars = "_.-@$"

// userKeys are the keys of one user.
func userKeys() shape.Keys {
	return shape.Keys{
		"name": shape.Text, "uid": shape.Number, "gecos": shape.Text, "homedir": shape.Text, "shell": shape.Text, "system": shape.Bool,
		"groups": shape.Either(shape.OneOrMore(shape.Text), shape.MapOf(shape.Text)), "primary_group": shape.Text, "create_groups": shape.Bool,
		"no_create_home": shape.Bool, "no_log_init": shape.Bool, "no_user_group": shape.Bool,
		"expiredate": shape.Text, "inactive": shape.Number, "selinux_user": shape.Text,
		"passwd": shape.Text, "hashed_passwd": shape.Text, "plain_text_passwd": shape.Text, "lock_passwd": shape.Bool,
		"ssh_authorized_keys": shape.OneOrMore(shape.Text), "sudo": shape.Indivisible(shape.OneOrMore(shape.Text)), "doas": shape.OneOrMore(shape.Text),
		"ssh_import_id": shape.OneOrMore(shape.Text), "ssh_redirect_user": shape.Bool,
		"snapuser": shape.Unsupported("run snap create-user from runcmd"),
	}
}

// A user is an account, and what else the document says of it.
type user struct {
	at document.Value
	// mentions are the places that name the user, and keys is what they come to.
	mentions []mention
	keys     document.Fields
	// shares holds the account as each part describes it, if it says more than the name.
	shares []*user
	provision.Account
	isDefault bool
	password  provision.Password
	// authorized holds the lines for authorized_keys.
	authorized []keyLine
	imports    []importID
	// sudoAt is absent if the document says nothing of the user's sudo rules.
	sudoAt               document.Value
	sudoRules, doasRules []string
}

// A mention is a place that names a user, with the keys that it gives.
type mention struct {
	at   document.Value
	keys document.Fields
}

// A userList gathers the users of a document, in order. A user who is named
// again has the keys of both places, and within a part the later ones win.
type userList struct {
	users  []*user
	byName map[string]*user
	// namedDefault is the default user's name, if the document gives it.
	namedDefault string
	// needDefault holds the keys that ask for a default user where there is none.
	needDefault []document.Value
	// defaults are the mentions in system_info.default_user.
	defaults []mention
	// defaultLeftOut says that the document lists its users, and not the default one.
	defaultLeftOut bool
}

func readUsers(doc document.Fields) *userList {
	r := &userList{byName: map[string]*user{}}
	described := doc.Get("system_info").Fields().Get("default_user")
	var names []document.Value
	for _, v := range described.Layers() {
		keys := v.Fields()
		r.defaults, names = append(r.defaults, mention{v, keys}), append(names, keys.Get("name"))
	}
	var own []mention
	for _, v := range doc.Get("user").Where(document.Value.Given).Layers() {
		keys := document.Fields{"name": v}
		if !v.IsScalar() {
			keys = v.Fields()
		}
		own, names = append(own, mention{v, keys}), append(names, keys.Get("name"))
	}
	for _, name := range document.Joined(names...).Layers() {
		if name.Given() && !name.Is("default") {
			r.namedDefault = cmp.Or(readAccountName(name), "default")
		}
	}
	for _, m := range own {
		r.add(m.at, document.Value{}, m.keys)
	}
	for _, v := range doc.Get("users").Layers() {
		r.readList(v)
	}

	r.defaultLeftOut = doc.Get("users").Present() && !slices.ContainsFunc(r.users, func(u *user) bool { return u.isDefault })
	if described.Given() && r.defaultLeftOut {
		described.Warn("makes no user, because users does not list default")
	} else if described.Given() {
		r.defaultUser(described)
	}
	return r
}

// readList reads one part's key users.
func (r *userList) readList(v document.Value) {
	if v.IsMap() {
		for _, kv := range v.Entries() {
			if kv.Val.IsMap() {
				r.add(kv.Val, kv.Key, kv.Val.Fields())
			} else if kv.Val.Bool(true) {
				r.add(kv.Val, kv.Key, nil)
			}
		}
		return
	}
	for _, item := range v.OneOrMore() {
		if !item.IsMap() {
			for _, name := range item.CommaList() {
				r.add(name, name, nil)
			}
		} else if keys := item.Fields(); keys.Need(item, "name") {
			r.add(item, keys.Get("name"), keys)
		}
	}
}

// add notes a user. With no name, it is the default user.
func (r *userList) add(at, name document.Value, keys document.Fields) {
	var u *user
	if !name.Given() || name.Is("default") {
		u = r.defaultUser(at)
	} else {
		u = r.user(at, readAccountName(name))
	}
	u.mentions = append(u.mentions, mention{at, keys})
}

// user finds or adds a user. One with a bad name is kept, to be checked too.
func (r *userList) user(at document.Value, name string) *user {
	u := r.byName[name]
	if u == nil || name == "" {
		u = &user{at: at, Account: provision.Account{Name: name}}
		r.byName[name] = u
		r.users = append(r.users, u)
	}
	return u
}

// defaultName is the document's name for the default user, or else the policy's.
func (r *userList) defaultName(at document.Value) string {
	return cmp.Or(r.namedDefault, at.PolicyUser())
}

// defaultUser is the user that a key with no name in it asks for.
func (r *userList) defaultUser(at document.Value) *user {
	name := r.defaultName(at)
	if name == "" {
		r.needDefault = append(r.needDefault, at)
	} else {
		name = readAccountName(at.Piece(name))
	}
	u := r.user(at, name)
	if !u.isDefault {
		u.isDefault, u.mentions = true, slices.Concat(r.defaults, u.mentions)
	}
	return u
}

// recipient returns the default user for a key that gives it a password or SSH
// keys. Where users leaves that user out, cloud-init gives them to nobody.
func (r *userList) recipient(at document.Value) *user {
	name := r.defaultName(at)
	switch listed := r.byName[name]; {
	case !r.defaultLeftOut:
	case name == "":
		at.Warn("is for the default user, and there is none; move it into an item of users")
		return nil
	case listed == nil:
		at.Warn("also makes the default user, with sudo, although users does not list it; add default there, or move this into an item of users")
	case !listed.isDefault && !slices.ContainsFunc(listed.mentions, func(m mention) bool { return m.keys.Get("sudo").Present() }) && name != "root":
		at.Warn("is for the default user, who then also gets sudo; give that user sudo: false if that is not meant")
	}
	return r.defaultUser(at)
}

func readAccountName(v document.Value) string {
	name := v.Word("a user or group name", NameChars)
	if len(name) > 32 || module.IsDigits(name) || name != "" && strings.ContainsAny(name[:1], ".@$") {
		v.Fail("is not a user or group name; use at most 32 characters, and start with a letter")
		return ""
	}
	return name
}

// readGroupRef reads a group's name or number.
func readGroupRef(v document.Value) string {
	if v.IsScalar() && module.IsDigits(v.Raw()) {
		return v.Raw()
	}
	return readAccountName(v)
}

// readPasswdField reads text that goes between the colons of /etc/passwd.
func readPasswdField(v document.Value) string {
	s := v.OneLine()
	if strings.Contains(s, ":") {
		v.Fail("holds a colon, which /etc/passwd cannot; remove it")
	}
	return s
}

func readAbsolutePath(v document.Value) string {
	s := readPasswdField(v)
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
	u.keys = document.Fields{}
	for _, mentions := range document.ByPart(u.mentions, func(m mention) int { return m.at.PartIndex() }) {
		share := &user{at: u.at.Near(mentions[0].at), keys: document.Fields{}, Account: provision.Account{Name: u.Name}}
		for _, m := range mentions {
			maps.Copy(share.keys, m.keys)
		}
		if share.keys.Get("plain_text_passwd").Given() {
			delete(u.keys, "hashed_passwd") // or the earlier part's hash would win
		}
		u.keys.Merge(share.keys)
		share.at.Quietly(func() { share.readAccount(passwords.byPart[share.at.Qualify(u.Name)]) })
		if !bytes.Equal(share.Input(share.password), provision.Account{CreateGroups: true}.Input(provision.Password{})) {
			u.shares = append(u.shares, share)
		}
	}
	u.readAccount(passwords.has(u.Name))
	get := u.keys.Get
	u.authorized = readAuthorizedKeys(get("ssh_authorized_keys"))
	u.imports = readImportIDs(get("ssh_import_id"))
	if v := get("ssh_redirect_user"); v.Bool(false) {
		v.Fail("is not supported; remove it, as the platform's keys go only to the default user")
	}
	u.readSudo()
	u.readDoas()
}

// readAccount reads the keys that go to the account tools.
func (u *user) readAccount(inChpasswd bool) {
	get := u.keys.Get
	u.Gecos, u.Home, u.Shell = readPasswdField(get("gecos")), readAbsolutePath(get("homedir")), readAbsolutePath(get("shell"))
	u.PrimaryGroup, u.SELinux = readGroupRef(get("primary_group")), get("selinux_user").Word("an SELinux user", "_.-")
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

	u.Groups = slices.Concat(get("groups").Layers().Map(readMemberships)...)
	u.password = u.readPassword(inChpasswd)
}

func readMemberships(v document.Value) (groups []string) {
	if !v.IsMap() {
		return v.CommaList().Map(readGroupRef)
	}
	for _, kv := range v.Entries() {
		if kv.Val.Given() {
			kv.Val.Fail("takes no value; write the groups as a list")
		}
		groups = append(groups, readGroupRef(kv.Key))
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
func settleDefaults(p *module.Plan, u *user, db provision.Accounts) {
	if u.isDefault {
		u.FallbackShell = provision.DefaultShell(p.Root)
	}
	if !db.WillHave(u.Name) {
		u.Home = cmp.Or(u.Home, provision.NewHome(p.Root, u.Name))
		return
	}
	old := cmp.Or(db.Users[u.Name], db.Coming.Users[u.Name])
	if u.Home != "" && u.Home != path.Clean(old.Home) {
		p.Warn(u.keys.Get("homedir"), "is not applied, because the user exists with another home")
	}
	if u.UID != "" && u.UID != old.UID && old.UID != login.NewID {
		p.Warn(u.keys.Get("uid"), "is not applied, because the user exists with another id")
	}
	u.Home = path.Join("/", old.Home)
}
