package cloudconfig

import (
	"cmp"
	"slices"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/provision"
)

func accountsModule() module {
	user, names := object(userKeys()), oneOrMore(aText)
	group := either(aText, mapOf(names))
	ofTheImage := ignored("is ignored; the agent finds this out from the root")
	return module{keys{
		"groups": either(group, listOf(either(group, names))),
		"users":  either(aText, listOf(either(names, user)), mapOf(either(aBool, user))),
		"user":   either(aText, user), "password": aText,
		"ssh_authorized_keys": names, "ssh_import_id": names, "disable_root_opts": aText,
		"chpasswd": object(keys{
			"expire": aBool, "list": oneOrMore(aText),
			"users": listOf(object(keys{"name": aText, "password": aText, "type": oneOf("hash", "text", "RANDOM")})),
		}),
		"system_info": object(keys{
			"default_user": user, "distro": ofTheImage, "ssh_svcname": ofTheImage, "network": ofTheImage,
			"paths":           ignored("is ignored; it only steers cloud-init"),
			"package_mirrors": ignored("is ignored; name a mirror in apt.primary"),
			"ntp_client":      ignored("is ignored; name the client in ntp.ntp_client"),
		}),
	}, dispatch.Early, readAccountKeys}
}

// accountKeys is what the keys about users and groups come to.
type accountKeys struct {
	*userList
	groupsAt  value
	groups    []group
	passwords passwordList
	// rootKeys are the top-level keys, where root gets them.
	rootKeysAt value
	rootKeys   []keyLine
	// implied is the default user, where the document neither lists it nor leaves
	// it out. cloud-init would make it. Here it is made if the document names it.
	implied *user
}

func readAccountKeys(doc fields) config {
	c := accountKeys{userList: readUsers(doc), groupsAt: doc.get("groups"), rootKeysAt: doc.get("ssh_authorized_keys")}
	c.passwords = readPasswords(doc, c.userList)
	shared := c.readSharedKeys(doc)
	imports := c.readSharedImports(doc.get("ssh_import_id"))

	for _, v := range c.groupsAt.layers() {
		c.groups = append(c.groups, readGroups(v)...)
	}
	for _, u := range c.users {
		u.read(c.passwords)
		if u.Name == "root" {
			u.authorized, c.rootKeys = append(u.authorized, c.rootKeys...), nil
		}
		if u.isDefault {
			u.authorized, u.imports = append(u.authorized, shared...), append(u.imports, imports...)
		}
		if u.Name == "root" && len(u.authorized)+len(u.imports) > 0 && doc.get("disable_root").Bool(false) && !restrictsRootKeys(doc) {
			u.at.warn("sshd turns root's keys away, because disable_root is true; set that to false, or give the keys to another user")
		}
	}

	at := doc.get("chpasswd")
	for _, key := range []string{"groups", "write_files"} {
		if !at.Given() {
			at = doc.get(key)
		}
	}
	if at.Given() && !c.defaultLeftOut {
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
func (c *accountKeys) readSharedKeys(doc fields) []keyLine {
	shared, options := c.rootKeysAt.authorizedKeys(), doc.get("disable_root_opts")
	forRoot := doc.get("disable_root").IsFalse() || restrictsRootKeys(doc)
	if len(shared) > 0 && (!forRoot || c.defaultName(c.rootKeysAt) != "") {
		c.recipient(c.rootKeysAt)
	}
	switch {
	case restrictsRootKeys(doc):
		c.rootKeys = withRootOptions(options, cmp.Or(c.defaultName(options), "NONE"), shared)
		if doc.get("disable_root").Given() {
			options.warn("takes the place of PermitRootLogin no, and restricts only the keys of ssh_authorized_keys; root's other keys work as before")
		}
		return shared
	case forRoot:
		c.rootKeys = shared
	}
	if options.OneLine() != "" {
		options.warn("does nothing, because it is for the keys of ssh_authorized_keys while disable_root is not false")
	}
	return shared
}

func (c *accountKeys) readSharedImports(v value) []importID {
	ids := v.importIDs()
	if len(ids) > 0 && c.defaultLeftOut {
		v.warn("imports nothing, because it is for the default user, and users does not list default; move it into an item of users")
		return nil
	}
	if len(ids) > 0 {
		c.defaultUser(v)
	}
	return ids
}

func (c accountKeys) plan(p *planner) {
	for _, at := range c.needDefault {
		p.refuse(at, "needs a default user, and there is none; name one with the key user, or with handlers.default_user in the policy")
	}
	p.claims.DefaultUser = c.namedDefault
	for _, u := range c.users {
		if !u.isDefault || !u.isPlain() {
			p.claims.Users = append(p.claims.Users, u.Name)
		}
	}
	db := p.root.Accounts()
	if c.implied != nil && (db.WillHave(c.implied.Name) || !c.names(p, c.implied.Name)) {
		c.implied = nil
	} else if c.implied != nil {
		c.users, c.byName[c.implied.Name] = append([]*user{c.implied}, c.users...), c.implied
	}
	if i := slices.IndexFunc(c.users, func(u *user) bool { return c.creates(u.Name, db) && !u.NoHome }); i >= 0 {
		p.writeSkeleton(c.users[i].at, db)
	}
	p.makeGroups(c.groupsAt, c.groups, db)
	for _, u := range p.orderUsers(c.users, db) {
		if u.Name != "" {
			c.planUser(p, u, db)
		}
	}
	p.authorize(c.rootKeysAt, provision.Account{Name: "root", UID: "0", Home: db.Users["root"].Home}, c.rootKeys)
	for _, own := range byPart(c.groups, func(g group) int { return g.at.partIndex() }) {
		p.addMembers(own[0].at, own, c.userList, db)
	}
	p.setPasswords(c.passwords, c.userList, db)
}

func (c accountKeys) planUser(p *planner, u *user, db provision.Accounts) {
	p.settleDefaults(u, db)
	if u == c.implied {
		// Once it exists it is left alone, so its rule must not wait for a step that may fail.
		before := len(p.effects.Files)
		p.sudo(u)
		p.act(u.at, dispatch.Action{ID: "sudoers/" + u.Name, Summary: "give the default user sudo", Files: slices.Clone(p.effects.Files[before:])})
		p.makeUser(u, db, c.groups)
		return
	}
	p.makeUser(u, db, c.groups)
	p.sudo(u)
	p.doas(u)

	u.isNew = c.creates(u.Name, db)
	if !u.isNew {
		u.UID = db.Users[u.Name].UID // for sshd's %U
	}
	p.authorize(u.at, u.Account, u.authorized)
	if len(u.imports) > 0 {
		p.importers = append(p.importers, u)
	}
}

// names reports whether the document gives a user a password, a group or a file.
func (c accountKeys) names(p *planner, name string) bool {
	owns := func(f dispatch.File) bool { return f.Owner == name }
	return c.passwords.has(name) || slices.ContainsFunc(p.effects.Files, owns) || slices.ContainsFunc(p.later.deferred, owns) && !p.software.installs() ||
		slices.ContainsFunc(c.groups, func(g group) bool {
			return slices.ContainsFunc(g.members, func(m member) bool { return m.name == name })
		})
}
