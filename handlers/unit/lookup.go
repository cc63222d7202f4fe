package unit

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"
	"syscall"
)

const (
	configDir  = "etc/systemd/system"
	maskTarget = "/dev/null"
	maxAliases = 8
)

var (
	errNoUnit = errors.New("is in neither the root nor the bundle")
	errMasked = errors.New("is masked")
)

// searchPath lists the directories of unit files, the one that wins first. It leaves
// out those under /run, which do not last.
func searchPath() []string {
	return []string{configDir, "usr/local/lib/systemd/system", "usr/lib/systemd/system", "lib/systemd/system"}
}

// A definition is a unit with the settings of its file and its drop-ins.
type definition struct {
	name     name   // an alias is resolved
	path     string // of its file, which for an instance may be its template's
	data     []byte // of that file
	settings []setting
}

// define finds a unit as it will be once the entry is applied.
func (p *planner) define(n name) (*definition, error) {
	def, err := p.find(n)
	if err != nil {
		return nil, err
	}
	for _, file := range append([]string{def.path}, p.dropIns(def.name)...) {
		if file == p.subject.path && p.installs() {
			def.settings = append(def.settings, p.settings...)
			continue
		}
		data, err := p.read(file)
		if absent(err) {
			continue // a drop-in that is masked
		} else if err != nil {
			return nil, err
		}
		settings, err := parse(data)
		if fault, ok := errors.AsType[*lineError](err); ok {
			return nil, fmt.Errorf("line %d of %s: %s", fault.line, file, fault.msg)
		}
		for _, s := range settings {
			s.line = 0 // not a line of this entry
			def.settings = append(def.settings, s)
		}
	}
	return def, nil
}

func (p *planner) find(n name) (*definition, error) {
	for range maxAliases {
		def, err := p.findFile(n, n)
		if errors.Is(err, errNoUnit) && n.isInstance() {
			def, err = p.findFile(n, n.with(""))
		}
		if err != nil {
			return nil, fmt.Errorf("%s %w", n, err)
		}
		if def.path != "" {
			return def, nil
		}
		n = def.name
	}
	return nil, fmt.Errorf("the aliases of %s go round in a circle", n)
}

// findFile looks for the unit n under a file name. For an alias, it returns a
// definition that holds only the name to look for next.
func (p *planner) findFile(n, filename name) (*definition, error) {
	for _, dir := range searchPath() {
		file := dir + "/" + string(filename)
		if file == p.subject.path && p.installs() {
			return &definition{name: n, path: file, data: p.content}, nil
		}
		if data, ok := p.bundledUnit(file); ok {
			return &definition{name: n, path: file, data: data}, nil
		}
		target := p.linkAt(file)
		if target == maskTarget && file == p.subject.path && p.params.mask == no {
			continue
		}
		data, err := p.req.ReadFile(file)
		if len(data) == 0 && (err == nil || target == maskTarget) {
			return nil, errMasked
		}
		if other := name(path.Base(target)); other.valid() && other.aliasFor(n) != n {
			return &definition{name: other.aliasFor(n)}, nil
		}
		if err == nil {
			return &definition{name: n, path: file, data: data}, nil
		} else if !absent(err) {
			return nil, fmt.Errorf("cannot be read: %w", err)
		}
	}
	return nil, errNoUnit
}

// dropIns lists the drop-ins that count when a unit is enabled, in order.
func (p *planner) dropIns(n name) []string {
	var files []string
	for _, owner := range n.filenames() {
		for _, dir := range searchPath() {
			dir += "/" + string(owner) + ".d"
			if p.subject.dropIn && path.Dir(p.subject.path) == dir {
				files = append(files, p.subject.path)
			}
			entries, _ := fs.ReadDir(p.req.Root, dir) // most units have none
			for _, e := range entries {
				if file := e.Name(); strings.HasSuffix(file, ".conf") && file[0] != '.' {
					files = append(files, dir+"/"+file)
				}
			}
		}
	}
	return inReadingOrder(files)
}

// inReadingOrder sorts files by their base names, as systemd reads them. Of
// several with one base name, it keeps the first.
func inReadingOrder(files []string) []string {
	slices.SortStableFunc(files, func(a, b string) int { return cmp.Compare(path.Base(a), path.Base(b)) })
	return slices.CompactFunc(files, func(a, b string) bool { return path.Base(a) == path.Base(b) })
}

// read returns a file as the bundle leaves it.
func (p *planner) read(file string) ([]byte, error) {
	if data, ok := p.bundledUnit(file); ok {
		return data, nil
	}
	return p.req.ReadFile(file)
}

// bundledUnit returns what another unit entry installs at file, so that the
// order of the entries does not matter.
func (p *planner) bundledUnit(file string) ([]byte, bool) {
	short, ok := strings.CutPrefix(file, configDir+"/")
	if e := cmp.Or(p.req.Sibling(short), p.req.Sibling(file)); ok && e != nil {
		// An entry that does not parse is refused when it is planned itself.
		if settings, _ := parse(e.Bytes()); len(settings) > 0 {
			return e.Bytes(), true
		}
	}
	return nil, false
}

// linkAt returns the target of the link in the root at file, or "".
func (p *planner) linkAt(file string) string {
	target, _ := fs.ReadLink(p.req.Root, file)
	return target
}

func absent(err error) bool { return errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) }
