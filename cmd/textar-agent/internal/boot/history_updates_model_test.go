//go:build linux

package boot

// This file says what a history of updates should come to. It is written from the
// manual, and shares no code with the product.

// fleetFiles are the files that bundles may have. Each holds its bundle's number, or one of the two below.
var fleetFiles = [...]string{"srv/a", "srv/b", "srv/image"}

const (
	imageFile  = 2
	ofTheImage = -1
	ofTheOwner = -2
)

// signers is a set of keys. A bundle with both replaces the old key with the new.
type signers int

const (
	noKey signers = iota
	oldKey
	newKey
	bothKeys
)

// A version describes a bundle. Its files are a set of bits, and the date 0 is none.
type version struct {
	n, date, files int
	keys           signers
}

var firstVersion = version{n: 1, date: 1, files: 1, keys: oldKey}

type changeKind string

const (
	booting     changeKind = "boot"
	polling     changeKind = "timer"
	choosing    changeKind = "update BUNDLE"
	rollingBack changeKind = "rollback"
	editing     changeKind = "edit"
)

// A change is one thing that happens to the machine.
type change struct {
	kind    changeKind
	version version
	prune   bool
	file    int // the one that is edited
	// fail and kill name the step, if any, that fails and that the process dies in.
	fail, kill string
}

// A fleetRoot is what can be seen of the machine.
type fleetRoot struct {
	content [len(fleetFiles)]int
	rotated bool
}

// A current is the machine's bundle, and how far it has come.
type current struct {
	version
	written, finished, restored bool
	// made holds what bundles last wrote to each file that they have created.
	made [len(fleetFiles)]int
}

// An undoable is the last update.
type undoable struct {
	previous      current
	before, after fleetRoot
	prune         bool
	// open is set until it has ended well, and failed once it has ended otherwise.
	open, failed bool
	boots        int
}

type fleetModel struct {
	revert bool
	root   fleetRoot
	stored current
	update *undoable
	floor  int
	// seen is the server's last bundle that needs no second look.
	seen version
	// had holds each bundle that was accepted, and whether it was taken back.
	had  map[version]bool
	done map[int]bool
	// returning says that the earlier bundle has not run well since a rollback, and cutShort that the last run was killed.
	returning, cutShort bool

	change  change
	faulty  int
	killed  bool
	started []deed
}

func newFleetModel(revert bool) *fleetModel {
	m := &fleetModel{revert: revert, stored: current{version: firstVersion}, floor: 1, had: map[version]bool{firstVersion: false}, done: map[int]bool{}}
	m.root.content[imageFile] = ofTheImage
	return m
}

// play reports whether the change ends well.
func (m *fleetModel) play(c change) bool {
	m.change, m.faulty, m.killed, m.started = c, 0, false, nil
	switch c.kind {
	case booting:
		return m.boot()
	case polling:
		return m.poll(c.version)
	case choosing:
		return m.consider(c.version, c.prune)
	case rollingBack:
		return m.update != nil && !m.isEdited() && m.takeBack()
	}
	m.root.content[c.file] = ofTheOwner
	return true
}

func (m *fleetModel) isOpen() bool { return m.update != nil && m.update.open }

func (m *fleetModel) boot() bool {
	if m.isOpen() {
		m.update.boots++
	}
	if m.revert && m.isOpen() && m.update.boots > 5 {
		return m.takeBack()
	}
	ok := m.run()
	if !ok && !m.killed && m.revert && m.isOpen() {
		return m.takeBack()
	}
	return ok
}

func (m *fleetModel) poll(v version) bool {
	ok := true
	if m.returning && m.cutShort || m.isOpen() && !m.update.failed {
		ok = m.conclude(m.run())
	}
	takenBack, had := m.had[v]
	switch {
	case m.killed:
	case v == m.seen, v == firstVersion, v == m.stored.version, takenBack:
		m.seen = v
	case had:
		return false
	default:
		accepted := m.passes(v)
		ok = m.consider(v, false)
		if accepted && !m.killed {
			m.seen = v
		}
	}
	return ok
}

func (m *fleetModel) passes(v version) bool {
	trusted := oldKey
	if m.root.rotated {
		trusted = newKey
	}
	return v.keys&trusted != 0 && v.date != 0 && (v.date >= m.floor || v == m.stored.version && m.stored.restored)
}

func (m *fleetModel) consider(v version, prune bool) bool {
	same := v == m.stored.version
	if !m.passes(v) {
		return false
	}
	if root, _ := m.withFiles(v, prune); same && m.stored.finished && root == m.root {
		return true
	}
	m.update = &undoable{previous: m.stored, before: m.root, after: m.root, prune: prune, open: true}
	m.stored.version, m.stored.written, m.stored.finished, m.stored.restored = v, false, false, same && m.stored.restored
	m.floor, m.had[v], m.returning = max(m.floor, v.date), false, false
	return m.conclude(m.run())
}

func (m *fleetModel) conclude(ok bool) bool {
	if !ok && !m.killed && m.revert && m.isOpen() {
		m.takeBack()
	}
	return ok
}

// withFiles returns the root and the record as a bundle's files leave them.
func (m *fleetModel) withFiles(v version, prune bool) (fleetRoot, current) {
	root, record := m.root, m.stored
	root.rotated = root.rotated || v.keys == bothKeys
	for i, content := range root.content {
		switch {
		case v.files&(1<<i) != 0 && (content == 0 || record.made[i] != 0):
			root.content[i], record.made[i] = v.n, v.n
		case v.files&(1<<i) != 0:
			root.content[i] = v.n
		case prune && content == record.made[i]:
			root.content[i] = 0
		}
	}
	return root, record
}

// forget takes the files off the record that an update's bundle lacks, and that are gone.
func (m *fleetModel) forget() {
	for i, content := range m.root.content {
		if m.isOpen() && !m.stored.written && m.stored.files&(1<<i) == 0 && content == 0 {
			m.stored.made[i] = 0
		}
	}
}

func (m *fleetModel) run() bool {
	m.forget()
	ok := m.step(earlyStep)
	if ok && !m.stored.written {
		before := m.root
		m.root, m.stored = m.withFiles(m.stored.version, m.isOpen() && m.update.prune)
		m.stored.written = true
		if m.isOpen() {
			m.update.before, m.update.after = before, m.root
		}
	}
	if ok && !m.done[m.stored.n] {
		m.done[m.stored.n] = m.step(onceStep)
	}
	ok = ok && m.step(perBootStep)
	m.stored.finished, m.returning, m.cutShort = m.stored.finished || ok, m.returning && !ok, m.killed
	if m.isOpen() {
		m.update.open, m.update.failed = !ok, !ok && (m.update.failed || !m.killed)
	}
	return ok
}

func (m *fleetModel) step(name string) bool {
	m.started = append(m.started, deed{m.stored.n, name})
	if m.faulty == 0 {
		m.faulty = m.stored.n
	}
	m.killed = name == m.change.kill
	return !m.killed && (name != m.change.fail || m.stored.n != m.faulty)
}

// isEdited reports whether a rollback would lose a change that was made after the update.
func (m *fleetModel) isEdited() bool {
	for i, now := range m.root.content {
		if before, after := m.update.before.content[i], m.update.after.content[i]; before != after && now != before && now != after {
			return true
		}
	}
	return false
}

func (m *fleetModel) takeBack() bool {
	u := m.update
	for i, before := range u.before.content {
		if before != u.after.content[i] {
			m.root.content[i] = before
		}
	}
	m.had[m.stored.version] = m.stored.version != u.previous.version
	m.root.rotated, m.stored, m.update = u.before.rotated, u.previous, nil
	m.stored.restored, m.returning = true, true
	return m.run()
}
