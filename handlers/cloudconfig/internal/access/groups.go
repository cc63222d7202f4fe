package access

import (
	"slices"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/internal/provision"
)

// A group is an item of the top-level groups.
type group struct {
	// at is the key groups in its part.
	at      document.Value
	name    string
	members []member
}

type member struct {
	at   document.Value
	name string
}

func readMember(v document.Value) member { return member{v, readAccountName(v)} }

func readGroups(v document.Value) []group {
	items := []document.Value{v}
	if v.IsList() {
		items = v.Items()
	}
	var groups []group
	for _, item := range items {
		if item.IsMap() {
			for _, kv := range item.Entries() {
				groups = append(groups, group{v, readAccountName(kv.Key), kv.Val.CommaList().Map(readMember)})
			}
			continue
		}
		for _, name := range item.CommaList() {
			groups = append(groups, group{at: v, name: readAccountName(name)})
		}
	}
	return groups
}

func makeGroups(p *module.Plan, v document.Value, groups []group, db provision.Accounts) {
	if len(groups) == 0 {
		return
	}
	var names []string
	for _, g := range groups {
		names = append(names, g.name)
		if !db.HasGroup(g.name) {
			checkNewName(p, v, g.name)
		}
	}
	bb := p.Root.AccountTools()
	missing := slices.ContainsFunc(names, func(name string) bool { return !db.HasGroup(name) })
	p.Act(v, dispatch.Action{
		ID: "groups", Input: provision.Input(names...), Summary: "create the groups " + module.Listed(names), Drifted: missing,
		Needs: []string{bb.Pick("groupadd", "addgroup")}, Groups: names,
		Run: provision.WithTools(func(t provision.Tools) error { return bb.AddGroups(t, names) }),
	})
}

// addMembers comes after the users, so that a member may be one of them.
func addMembers(p *module.Plan, v document.Value, groups []group, r *userList, db provision.Accounts) {
	var pairs, shown []string
	var forecast []dispatch.File
	drifted := false
	for _, g := range groups {
		for _, member := range g.members {
			name := member.name
			r.expect(p, member.at, name, db)
			listMembership(p, member.at, name, g.name, db)
			pairs, shown = append(pairs, name, g.name), append(shown, name+" to "+g.name)
			forecast = append(forecast, provision.ForecastMember(name, g.name))
			drifted = drifted || r.creates(name, db) || !db.HasGroup(g.name)
		}
	}
	if len(pairs) == 0 {
		return
	}
	bb := p.Root.AccountTools()
	p.Act(v, dispatch.Action{
		ID: "groups/members", Input: provision.Input(pairs...), Summary: "add members to groups: " + module.Listed(shown), Drifted: drifted,
		Needs: []string{bb.Pick("usermod", "addgroup")}, Forecast: forecast,
		Run: provision.WithTools(func(t provision.Tools) error {
			for pair := range slices.Chunk(pairs, 2) {
				if err := bb.Join(t, pair[0], pair[1:]); err != nil {
					return err
				}
			}
			return nil
		}),
	})
}

// creates reports whether the document makes a user that the root lacks.
func (r *userList) creates(name string, db provision.Accounts) bool {
	_, exists := db.Users[name]
	return !exists && r.byName[name] != nil
}

// expect warns of a user that nothing is known to make. A command may yet do so.
func (r *userList) expect(p *module.Plan, at document.Value, name string, db provision.Accounts) {
	if !db.WillHave(name) && r.byName[name] == nil && name != "" {
		p.Warn(at, "names a user that is neither in the root nor under users; the run fails unless an earlier step makes it")
	}
}
