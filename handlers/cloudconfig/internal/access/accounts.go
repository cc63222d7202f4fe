// Package access holds the modules that decide who can log in.
package access

import (
	"cmp"
	"slices"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/shape"
	"github.com/textaragent/textar-agent/internal/provision"
)

// Accounts returns the module for users, groups, passwords and authorized keys.
func Accounts() module.Module {
	user, names := shape.Object(userKeys()), shape.OneOrMore(shape.Text)
	group := shape.Either(shape.Text, shape.MapOf(names))
	ofTheImage := shape.Ignored("is ignored; the agent finds this out from the root")
	return module.New(shape.Keys{
		"groups": shape.Either(group, shape.ListOf(shape.Either(group, names))),
		"users":  shape.Either(shape.Text, shape.ListOf(shape.Either(names, user)), shape.MapOf(shape.Either(shape.Bool, user))),
		"user":   shape.Either(shape.Text, user), "password": shape.Text,
		"ssh_authorized_keys": names, "ssh_import_id": names, "disable_root_opts": shape.Text,
		"chpasswd": shape.Object(shape.Keys{
			"expire": shape.Bool, "list": shape.OneOrMore(shape.Text),
			"users": shape.ListOf(shape.Object(shape.Keys{"name": shape.Text, "password": shape.Text, "type": shape.OneOf("hash", "text", "RANDOM")})),
		}),
		"system_info": shape.Object(shape.Keys{
			"default_user": user, "distro": ofTheImage, "ssh_svcname": ofTheImage, "network": ofTheImage,
			"paths":           shape.Ignored("is ignored; it only steers cloud-init"),
			"package_mirrors": shape.Ignored("is ignored; name a mirror in apt.primary"),
			"ntp_client":      shape.Ignored("is ignored; name the client in ntp.ntp_client"),
		}),
	}, dispatch.Early, readAccountKeys)
}

// accountKeys is what the keys about users and groups come to.
type accountKeys struct {
	*userList
	groupsAt  document.Value
	groups    []group
	passwords passwordList
	// rootKeys are the top-level keys, where root gets them.
	rootKeysAt document.Value
	rootKeys   []keyLine
	// implied is the default user, where the document neither lists it nor leaves
	// it out. cloud-init would make it. Here it is made if the document names it.
	implied *user
}

func readAccountKeys(doc document.Fields) module.Config {
	c := accountKeys{userList: readUsers(doc), groupsAt: doc.Get("groups"), rootKeysAt: doc.Get("ssh_authorized_keys")}
	c.passwords = readPasswords(doc, c.userList)
	shared := c.readSharedKeys(doc)
	imports := c.readSharedImports(doc.Get("ssh_import_id"))

	c.groups = slices.Concat(c.groupsAt.Layers().Map(readGroups)...)
	for _, u := range c.users {
		u.read(c.passwords)
		if u.Name == "root" {
			u.authorized, c.rootKeys = append(u.authorized, c.rootKeys...), nil
		}
		if u.isDefault {
			u.authorized, u.imports = append(u.authorized, shared...), append(u.imports, imports...)
		}
		if u.Name == "root" && len(u.authorized)+len(u.imports) > 0 && doc.Get("disable_root").Bool(false) && !restrictsRootKeys(doc) {
			u.at.Warn("sshd turns root's keys away, because disable_root is true; set that to false, or give the keys to another user")
		}
	}

	// These keys may name the default user.
	naming := []document.Value{doc.Get("chpasswd"), doc.Get("groups"), doc.Get("write_files")}
	if i := slices.IndexFunc(naming, document.Value.Given); i >= 0 && !c.defaultLeftOut {
		at := naming[i]
		if name := c.defaultName(at); name != "" && c.byName[name] == nil {
			c.implied = &user{at: at, isDefault: true, Account: provision.Account{Name: name}}
			c.implied.read(c.passwords)
		}
	}
	if len(c.users)+len(c.groups)+len(c.passwords.items)+len(c.rootKeys) == 0 && c.implied == nil && c.namedDefault == "" {
		return nil
	}
	return c
}

// readSharedKeys returns the top-level keys, and decides what root gets of them.
// As in cloud-init, it gets them freely only where that is asked for.
func (c *accountKeys) readSharedKeys(doc document.Fields) []keyLine {
	shared, options := readAuthorizedKeys(c.rootKeysAt), doc.Get("disable_root_opts")
	forRoot := doc.Get("disable_root").IsFalse() || restrictsRootKeys(doc)
	if len(shared) > 0 && (!forRoot || c.defaultName(c.rootKeysAt) != "") {
		c.recipient(c.rootKeysAt)
	}
	switch {
	case restrictsRootKeys(doc):
		c.rootKeys = withRootOptions(options, cmp.Or(c.defaultName(options), "NONE"), shared)
		if doc.Get("disable_root").Given() {
			options.Warn("takes the place of PermitRootLogin no, and restricts only the keys of ssh_authorized_keys; root's other keys work as before")
		}
		return shared
	case forRoot:
		c.rootKeys = shared
	}
	if options.OneLine() != "" {
		options.Warn("does nothing, because it is for the keys of ssh_authorized_keys while disable_root is not false")
	}
	return shared
}

func (c *accountKeys) readSharedImports(v document.Value) []importID {
	ids := readImportIDs(v)
	if len(ids) > 0 && c.defaultLeftOut {
		v.Warn("imports nothing, because it is for the default user, and users does not list default; move it into an item of users")
		return nil
	}
	if len(ids) > 0 {
		c.defaultUser(v)
	}
	return ids
}

func (c accountKeys) Plan(p *module.Plan) {
	for _, at := range c.needDefault {
		p.Refuse(at, "needs a default user, and there is none; name one with the key user, or with handlers.default_user in the policy")
	}
	p.Claims.DefaultUser = c.namedDefault
	for _, u := range c.users {
		if !u.isDefault || !u.isPlain() {
			p.Claims.Users = append(p.Claims.Users, u.Name)
		}
	}
	db := p.Root.Accounts()
	switch {
	case c.implied == nil:
	case !c.names(p, c.implied.Name):
		c.implied = nil
	case db.WillHave(c.implied.Name):
		// The document may have made it, and it must not be pruned while the document names it.
		listAccount(p, c.implied, db)
		p.Asset(dispatch.Asset{Kind: dispatch.FileAsset, Name: provision.SudoFile(c.implied.Name)})
		c.implied = nil
	default:
		c.users, c.byName[c.implied.Name] = append([]*user{c.implied}, c.users...), c.implied
	}
	if i := slices.IndexFunc(c.users, func(u *user) bool { return c.creates(u.Name, db) && !u.NoHome }); i >= 0 {
		writeSkeleton(p, c.users[i].at, db)
	}
	makeGroups(p, c.groupsAt, c.groups, db)
	for _, u := range orderUsers(p, c.users, db) {
		if u.Name != "" {
			c.planUser(p, u, db)
			listAccount(p, u, db)
		}
	}
	authorize(p, c.rootKeysAt, provision.Account{Name: "root", UID: "0", Home: db.Users["root"].Home}, c.rootKeys)
	for _, own := range document.ByPart(c.groups, func(g group) int { return g.at.PartIndex() }) {
		addMembers(p, own[0].at, own, c.userList, db)
	}
	setPasswords(p, c.passwords, c.userList, db)
}

func (c accountKeys) planUser(p *module.Plan, u *user, db provision.Accounts) {
	settleDefaults(p, u, db)
	if u == c.implied {
		// Once it exists it is left alone, so its rule must not wait for a step that may fail.
		files := planSudo(p, u)
		p.Act(u.at, dispatch.Action{ID: "sudoers/" + u.Name, Summary: "give the default user sudo", Files: files})
		makeUser(p, u, db, c.groups)
		return
	}
	makeUser(p, u, db, c.groups)
	planSudo(p, u)
	planDoas(p, u)

	isNew := c.creates(u.Name, db)
	if !isNew {
		u.UID = db.Users[u.Name].UID // for sshd's %U
	}
	authorize(p, u.at, u.Account, u.authorized)
	for _, own := range document.ByPart(u.imports, func(id importID) int { return id.at.PartIndex() }) {
		p.Postpone(module.ImportKeys, func() { planImport(p, u, own, isNew) })
	}
}

// names reports whether the document gives a user a password, a group or a file.
func (c accountKeys) names(p *module.Plan, name string) bool {
	return c.passwords.has(name) || p.FileOwners[name] ||
		slices.ContainsFunc(c.groups, func(g group) bool {
			return slices.ContainsFunc(g.members, func(m member) bool { return m.name == name })
		})
}
