package unit

import (
	"fmt"
	"io/fs"
	"mime"
	"path"
	"slices"

	"github.com/textaragent/textar-agent/dispatch"
)

// disable deals with the links to a unit that its [Install] section does not list.
// Like systemctl disable, it removes the administrator's. The vendor's belong to
// a package, so it only warns of them.
func (p *planner) disable(in installation) {
	unit, linked := in.def.name, false
	for _, dir := range searchPath() {
		for _, file := range p.dependencyLinks(dir, unit) {
			linked = true
			override := configDir + file[len(dir):]
			switch {
			case p.linkAt(override) == maskTarget:
			case dir != configDir:
				p.warn("%s stays enabled, because its package links it as %s; use mask=yes to keep it from starting", unit, file)
				return // lib is often another name for usr/lib
			case !slices.ContainsFunc(in.links, func(l link) bool { return l.path == file }):
				p.add(dispatch.File{Path: file, Kind: dispatch.Absent, Override: true})
			}
		}
	}
	onlyDisables := unit == p.subject.unit && !p.installs() && p.params.start != yes && p.params.mask == unset
	if onlyDisables && !linked && len(in.links)+len(in.also) == 0 && !unit.isTemplate() && !p.req.NoRoot {
		p.warn("%s has no [Install] section, so enable=no changes nothing; use mask=yes to keep other units from starting it", unit)
	}
}

// dependencyLinks lists the links in dir by which other units pull in a unit, or
// any instance of a template.
func (p *planner) dependencyLinks(dir string, unit name) (links []string) {
	parents, _ := fs.ReadDir(p.req.Root, dir) // a root need not have every directory
	for _, parent := range parents {
		if ext := path.Ext(parent.Name()); ext != ".wants" && ext != ".requires" && ext != ".upholds" {
			continue
		}
		entries, _ := fs.ReadDir(p.req.Root, dir+"/"+parent.Name())
		for _, e := range entries {
			n := name(e.Name())
			if e.Type() == fs.ModeSymlink && (n == unit || n.isInstance() && n.with("") == unit) {
				links = append(links, dir+"/"+parent.Name()+"/"+e.Name())
			}
		}
	}
	return links
}

func (p *planner) mask() error {
	if info, err := fs.Lstat(p.req.Root, p.subject.path); err == nil && info.Mode().IsRegular() && info.Size() > 0 {
		return fmt.Errorf("a mask would destroy %s; use enable=no instead", p.subject.path)
	}
	p.add(dispatch.File{Path: p.subject.path, Kind: dispatch.Symlink, Target: maskTarget})
	p.change.stop = p.subject.unit
	p.warnIfAlias()
	return nil
}

// warnIfAlias warns that masking an alias leaves the unit itself alone. For a target
// that is the point: ctrl-alt-del.target is masked so that reboot.target still works.
func (p *planner) warnIfAlias() {
	unit := p.subject.unit
	if unit.kind() == "target" {
		return
	}
	for _, filename := range unit.filenames() {
		for _, dir := range searchPath() {
			other := name(path.Base(p.linkAt(dir + "/" + string(filename)))).aliasFor(unit)
			if !other.valid() || other == unit {
				continue
			}
			if def, err := p.find(other); err == nil && !p.isMaskedByBundle(def.name) {
				p.warn("%s is only an alias, and %s still starts under its own name; mask that too", unit, def.name)
			}
			return
		}
	}
}

func (p *planner) isMaskedByBundle(unit name) bool {
	for _, entryName := range []string{string(unit), configDir + "/" + string(unit)} {
		if e := p.req.Sibling(entryName); e != nil {
			_, given, _ := mime.ParseMediaType(string(e.Type)) // a bad type is refused when its entry is planned
			params, _ := parseParams(given)
			return params.mask == yes
		}
	}
	return false
}
