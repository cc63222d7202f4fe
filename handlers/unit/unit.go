// Package unit handles application/x-systemd-unit: it installs a unit or a
// drop-in, and enables, starts or masks the unit.
//
// The entry's name says what it is, with or without etc/systemd/system/ before
// it: web.service, web@.service, web.service.d/limits.conf. An entry with no
// content stands for a unit that is in the root or elsewhere in the bundle. The
// type's parameters enable, start and mask take yes or no. Without them, a unit
// with an [Install] section is enabled, and is started now if a boot would start it.
// With when-changed, it is restarted whenever a run changes a path that matches.
//
// The links that `systemctl enable` would make are planned as files, so they
// pass the policy, show in a dry run, and need no systemd in the root.
package unit

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/internal/whenchanged"
)

const mediaType = "application/x-systemd-unit"

// Register adds the handler for application/x-systemd-unit to r.
// It also has r tell systemd of the units that are pruned or rolled back.
func Register(r *dispatch.Registry) {
	r.Register(mediaType, dispatch.HandlerFunc(plan))
	r.Watch("units", func(name string) bool { return strings.HasPrefix(name, configDir+"/") }, dispatch.HandlerFunc(planUndone))
	r.Prune(restartAsset, restartAgain)
}

// A planner plans one entry.
type planner struct {
	req      *dispatch.Request
	subject  subject
	params   params
	content  []byte
	settings []setting // of content

	effects dispatch.Effects
	change  change
}

func plan(_ context.Context, req *dispatch.Request) (dispatch.Effects, error) {
	p := &planner{req: req, content: req.Entry.Bytes()}
	if err := p.readEntry(); err != nil {
		return dispatch.Effects{}, req.Malformed(lineOf(err), "%v", err)
	}
	glob, err := whenchanged.Glob(req)
	if err != nil {
		return dispatch.Effects{}, err
	}
	if glob != "" && (p.subject.unit == "" || p.params.mask == yes) {
		return dispatch.Effects{}, req.Malformed(0, "when-changed needs one unit that can run; add an empty entry that names it")
	}
	if err := p.plan(); lineOf(err) > 0 {
		return dispatch.Effects{}, req.Malformed(lineOf(err), "%v", err)
	} else if err != nil {
		return dispatch.Effects{}, req.Refuse(0, "%v", err)
	}
	p.planAction()
	p.planTrigger(glob)
	return p.effects, nil
}

func lineOf(err error) int {
	if fault, ok := errors.AsType[*lineError](err); ok {
		return fault.line
	}
	return 0
}

// readEntry checks all that does not depend on the root.
func (p *planner) readEntry() (err error) {
	if p.subject, err = parseSubject(p.req.Entry.Name); err != nil {
		return err
	}
	if p.params, err = parseParams(p.req.Params); err != nil {
		return err
	}
	if p.settings, err = parse(p.content); err != nil {
		return err
	}
	switch {
	case p.params.mask != unset && p.subject.dropIn:
		return errors.New("mask does not apply to a drop-in; add an empty entry that names the unit")
	case p.params.mask == yes && p.installs():
		return errors.New("a mask takes the place of the unit's file; leave the entry empty, or use enable=no")
	case p.subject.unit == "" && (p.params.enable != unset || p.params.start == yes):
		return errors.New("many units share this drop-in; to enable or start one, add an empty entry that names it")
	}
	return checkSettings(p.settings, p.subject.kind)
}

// installs reports whether the entry has a file to install. An empty drop-in
// counts, because it hides a vendor's drop-in of the same name.
func (p *planner) installs() bool { return p.subject.dropIn || len(p.settings) > 0 }

func (p *planner) plan() error {
	if p.params.mask == yes {
		return p.mask()
	}
	if p.installs() {
		p.install()
	} else if p.params.mask == no && p.linkAt(p.subject.path) == maskTarget {
		p.add(dispatch.File{Path: p.subject.path, Kind: dispatch.Absent})
	}
	hasInstall := slices.ContainsFunc(p.settings, func(s setting) bool { return s.section == "Install" })
	if p.subject.unit == "" || p.subject.dropIn && !hasInstall && p.params.enable == unset && p.params.start != yes {
		return nil
	}

	def, err := p.define(p.subject.unit)
	if err != nil {
		return p.withoutDefinition(err)
	}
	in, err := p.installation(def)
	if err != nil {
		return err
	}
	if p.params.enable == yes && len(in.links)+len(in.also) == 0 {
		if def.name.isTemplate() {
			return errors.New("enable=yes, but the template has no instance to enable; add DefaultInstance=, or an empty entry that names an instance")
		}
		return errors.New("enable=yes, but the unit has no [Install] section to say how; add one with WantedBy=, or drop the parameter")
	}
	wanted, err := p.link(in)
	if err != nil {
		return err
	}
	return p.chooseStarts(in, wanted)
}

func (p *planner) install() {
	e := p.req.Entry
	p.add(dispatch.File{
		Path: p.subject.path, Content: e, Mode: e.Mode, HasMode: e.HasMode, Owner: e.Owner, Group: e.Group,
		ACLPosix: e.ACLPosix, ACLNFSv4: e.ACLNFSv4, Xattrs: e.Xattrs,
	})
	if p.params.start != no && slices.Contains(restartableKinds(), p.subject.kind) {
		p.change.restart, p.change.file, p.change.differs = p.subject.unit, p.subject.path, p.replaces()
	}
}

// replaces reports whether the root lacks the entry's file, or has another version.
func (p *planner) replaces() bool {
	old, err := fs.ReadFile(p.req.Root, p.subject.path)
	return err != nil || !bytes.Equal(old, p.content)
}

// withoutDefinition plans for a unit that is missing or masked, or whose file cannot be read.
func (p *planner) withoutDefinition(err error) error {
	masked, missing := errors.Is(err, errMasked), errors.Is(err, errNoUnit)
	idle := p.params.start != yes && (p.params.enable == no || p.params.enable == unset && p.subject.dropIn)
	switch {
	case missing && p.req.NoRoot:
		// The machine may well have the unit.
		if !idle && p.params.start != no && !p.subject.unit.isTemplate() {
			p.change.start = []name{p.subject.unit}
		}
		return nil
	case (masked || missing) && idle:
		p.warn("%v, so its links are left as they are", err)
		return nil
	case masked:
		return fmt.Errorf("%w; unmask it with mask=no on an empty entry that names it", err)
	case missing && p.params.enable == no && !p.subject.unit.isTemplate():
		// A package or a generator may yet provide it.
		p.change.start = []name{p.subject.unit}
		return nil
	case missing:
		return fmt.Errorf("%w; give the entry the unit's text, or use enable=no and start=yes to start a unit that a package brings later", err)
	}
	return err
}

// link plans the links of a unit and of those that its Also= names, or with
// enable=no their removal. It returns the units that they would have running.
func (p *planner) link(first installation) (wanted []name, err error) {
	seen := map[name]bool{first.def.name: true}
	for queue := []installation{first}; len(queue) > 0; queue = queue[1:] {
		in := queue[0]
		if in.wanted && p.params.enable != no {
			wanted = append(wanted, in.unit)
		}
		for _, l := range in.links {
			if err := p.addLink(l); err != nil {
				return nil, err
			}
		}
		if p.params.enable == no {
			p.disable(in)
		}
		p.keepThroughPresets(in)
		for _, other := range in.also {
			if seen[other] {
				continue
			}
			seen[other] = true
			// With specifiers, each Also= can name a new instance, so the chain needs a limit.
			if len(seen) > maxAlso {
				return nil, fmt.Errorf("Also= leads to more than %d units", maxAlso) //nolint:staticcheck // a key's name
			}
			def, err := p.define(other)
			switch {
			case errors.Is(err, errNoUnit) && p.req.NoRoot:
				continue
			case errors.Is(err, errNoUnit), errors.Is(err, errMasked):
				p.warn("Also= is passed over: %v", err)
				continue
			case err != nil:
				return nil, err
			}
			next, err := p.installation(def)
			if err != nil {
				return nil, err
			}
			queue = append(queue, next)
		}
	}
	return wanted, nil
}

const maxAlso = 64

func (p *planner) addLink(l link) error {
	target, old := "/"+l.to.path, p.linkAt(l.path)
	if "/usr"+old == target {
		target = old // the same file, as Debian's tools name it
	}
	if p.params.enable == no {
		// Keep an alias that points at another unit, and keep a mask.
		if old != "" && old != maskTarget && (!l.alias || old == target) {
			p.add(dispatch.File{Path: l.path, Kind: dispatch.Absent, Override: true, Line: l.line})
		}
		return nil
	}
	if l.alias && old == "" {
		if data, err := p.read(l.path); err == nil && !bytes.Equal(data, l.to.data) {
			return fmt.Errorf("an alias of %s would destroy %s; drop it from Alias=", l.to.name, l.path)
		}
	}
	// Several entries may ask for one link: by Also=, or by a drop-in.
	p.add(dispatch.File{Path: l.path, Kind: dispatch.Symlink, Target: target, Override: true, Line: l.line})
	return nil
}

func (p *planner) chooseStarts(in installation, wanted []name) error {
	static := len(in.links)+len(in.also) == 0 && p.params.enable == unset
	switch {
	case p.params.start == no:
		return nil
	case p.params.start == yes && in.unit.isTemplate():
		return errors.New("start=yes, but a template cannot run; add an empty entry that names an instance")
	case static && !p.installs() && in.unit.isTemplate():
		return errors.New("the entry is empty and names a template, so it does nothing; name an instance")
	case p.params.start == yes, static && !p.installs():
		// An empty entry for a unit that cannot be enabled can only be meant to start it.
		if !slices.Contains(wanted, in.unit) {
			wanted = append(wanted, in.unit)
		}
	case static && in.unit.isPlain() && !p.subject.dropIn && !p.triggered(in.unit) && !p.req.NoRoot:
		p.warn("the unit has no [Install] section, so it is neither enabled nor started; add start=yes to start it, or start=no if that is meant")
	}
	p.change.start = wanted
	return nil
}

// triggered reports whether something else starts n, such as a timer or a socket
// of the same name. A slice starts with its first member.
func (p *planner) triggered(n name) bool {
	return n.kind() == "slice" || slices.ContainsFunc([]string{"timer", "socket", "path", "automount"}, func(kind string) bool {
		_, err := p.find(name(n.stem() + "." + kind))
		return err == nil && kind != n.kind()
	})
}

func (p *planner) add(f dispatch.File) { p.effects.Files = append(p.effects.Files, f) }

func (p *planner) warn(format string, args ...any) {
	p.effects.Warnings = append(p.effects.Warnings, fmt.Sprintf(format, args...))
}

// A choice is a parameter's value.
type choice int

const (
	unset choice = iota
	yes
	no
)

type params struct{ enable, start, mask choice }

func parseParams(given map[string]string) (params, error) {
	var p params
	choices := map[string]*choice{"enable": &p.enable, "start": &p.start, "mask": &p.mask}
	for _, key := range slices.Sorted(maps.Keys(given)) {
		if key == "charset" || key == whenchanged.Parameter {
			continue
		}
		c, known := choices[key]
		if !known {
			return p, fmt.Errorf("unknown parameter %q; a unit takes enable, start, mask and when-changed", key)
		}
		switch strings.ToLower(given[key]) {
		case "yes", "true", "on", "1":
			*c = yes
		case "no", "false", "off", "0":
			*c = no
		default:
			return p, fmt.Errorf("the parameter %s is neither yes nor no", key)
		}
	}
	if p.mask == yes && (p.enable == yes || p.start == yes) {
		return p, errors.New("a masked unit cannot be enabled or started; drop one of the parameters")
	}
	return p, nil
}
