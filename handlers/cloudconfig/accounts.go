package cloudconfig

import "github.com/textaragent/textar-agent/dispatch"

func accountsModule() module {
	user, names := object(userKeys()), oneOrMore(aText)
	group := either(aText, mapOf(names))
	return module{keys{
		"groups": either(group, listOf(either(group, names))),
		"users":  either(aText, listOf(either(names, user)), mapOf(either(aBool, user))),
		"user":   either(aText, user), "password": aText, "ssh_authorized_keys": oneOrMore(aText),
		"chpasswd": object(keys{
			"expire": aBool, "list": oneOrMore(aText),
			"users": listOf(object(keys{"name": aText, "password": aText, "type": oneOf("hash", "text", "RANDOM")})),
		}),
	}, dispatch.Early, readAccountKeys}
}

// accountKeys is what the keys about users and groups come to.
type accountKeys struct {
	*userList
	groupsAt  value
	groups    []group
	passwords passwordList
	// rootKeys are for root where the document does not list it as a user.
	rootKeysAt value
	rootKeys   []string
}

func readAccountKeys(doc fields) config {
	c := accountKeys{userList: readUsers(doc), groupsAt: doc.get("groups"), rootKeysAt: doc.get("ssh_authorized_keys")}
	c.passwords = readPasswords(doc, c.userList)

	// As in cloud-init, root gets these keys only where it is asked for.
	shared, toRoot := c.rootKeysAt.authorizedKeys(), doc.get("disable_root").IsFalse()
	if len(shared) > 0 && (!toRoot || c.defaultName(c.rootKeysAt) != "") {
		c.defaultUser(c.rootKeysAt)
	}
	if toRoot && c.byName["root"] == nil {
		c.rootKeys = shared
	}

	c.groups = readGroups(c.groupsAt)
	for _, u := range c.users {
		u.read(c.passwords.names)
		if u.isDefault || toRoot && u.name == "root" {
			u.authorized = append(u.authorized, shared...)
		}
	}
	if len(c.users)+len(c.groups)+len(c.passwords.items)+len(c.rootKeys) == 0 {
		return nil
	}
	return c
}

func (c accountKeys) plan(p *planner) {
	for _, at := range c.needDefault {
		p.refuse(at, "needs a default user, and there is none; name one with the key user, or with handlers.default_user in the policy")
	}
	db := readAccounts(p.read)
	p.makeGroups(c.groupsAt, c.groups, db)
	for _, u := range c.users {
		if u.name == "" {
			continue
		}
		p.settleDefaults(u, db)
		p.makeUser(u, db, c.groups)
		p.authorize(u.at, u.name, u.home, u.authorized)
		p.sudo(u)
		p.doas(u)
	}
	p.authorize(c.rootKeysAt, "root", db.users["root"].Home, c.rootKeys)
	p.addMembers(c.groupsAt, c.groups, c.userList, db)
	p.setPasswords(c.passwords, c.userList, db)
}
