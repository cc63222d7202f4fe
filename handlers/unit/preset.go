package unit

import (
	"io/fs"
	"path"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
)

// presetFile sorts before the vendors' files, as the first rule that fits a unit wins.
const presetFile = "etc/systemd/system-preset/00-textar-units.preset"

// A preset is the rule of systemd.preset(5) that decides about a unit.
type preset struct {
	file      string // empty if no rule fits, and the unit is enabled by default
	verb      string // enable, disable or ignore
	instances []string
}

// keepThroughPresets adds a preset for a unit that the entry enables or disables,
// unless the root's presets agree. systemd applies them at a machine's
// first boot, which would undo the entry's links.
func (p *planner) keepThroughPresets(in installation) {
	if len(in.links)+len(in.also) == 0 || p.req.NoRoot {
		return
	}
	def := in.def
	unit, instance := def.name, def.name.instance()
	if unit.isInstance() {
		unit = unit.with("")
	}
	old := p.presetOf(unit)
	// A running system has had its first boot, but its own rule must not go stale.
	if _, hasSystemd := p.req.LookPath("systemctl"); old.file != presetFile && (p.req.Live || !hasSystemd) {
		return
	}

	enabled := old.instances
	if fallback := last(def.settings, "Install", "DefaultInstance").value; old.verb == "enable" && len(enabled) == 0 && fallback != "" {
		enabled = []string{fallback}
	}
	listed := instance == "" || slices.Contains(enabled, instance)
	line := "enable " + string(unit)
	if p.params.enable != no {
		// Only a rule to disable removes links. An instance is listed all the same, so
		// that disabling another one later does not take it along.
		if old.verb != "disable" && listed || old.verb == "ignore" {
			return
		}
		line = strings.TrimSpace(line + " " + strings.Join(append(enabled, instance), " "))
	} else {
		if old.verb != "enable" || !listed {
			return
		}
		others := slices.DeleteFunc(enabled, func(other string) bool { return other == instance || instance == "" })
		if line += " " + strings.Join(others, " "); len(others) == 0 {
			line = "disable " + string(unit)
		}
	}
	if !p.req.MayWrite(presetFile) {
		p.warn("systemd's presets may undo this at the first boot; to prevent that, let the policy allow %s", presetFile)
		return
	}
	p.add(dispatch.File{Path: presetFile, Edit: func(old []byte) ([]byte, error) { return setPreset(old, unit, line), nil }})
}

// presetOf returns the first rule that fits a unit or a template.
func (p *planner) presetOf(unit name) preset {
	files := []string{presetFile}
	for _, dir := range searchPath() {
		found, _ := fs.Glob(p.req.Root, dir+"-preset/*.preset") // the pattern is sound
		files = append(files, found...)
	}
	for _, file := range inReadingOrder(files) {
		data, _ := p.req.ReadFile(file) // systemd too passes over one that it cannot read
		for line := range strings.Lines(string(data)) {
			words := strings.Fields(line)
			if len(words) < 2 || words[0] != "enable" && words[0] != "disable" && words[0] != "ignore" {
				continue
			}
			// A backslash is part of a unit's name, and escapes nothing.
			if fits, _ := path.Match(strings.ReplaceAll(words[1], `\`, `\\`), string(unit)); fits {
				return preset{file, words[0], words[2:]}
			}
		}
	}
	return preset{verb: "enable"}
}

// setPreset puts a rule in place of the one for the same unit, or else at the end.
func setPreset(old []byte, unit name, rule string) []byte {
	lines := strings.FieldsFunc(string(old), func(r rune) bool { return r == '\n' })
	i := slices.IndexFunc(lines, func(line string) bool {
		words := strings.Fields(line)
		return len(words) > 1 && words[0][0] != '#' && words[1] == string(unit)
	})
	if i < 0 {
		lines = append(lines, rule)
	} else {
		lines[i] = rule
	}
	return []byte(strings.Join(lines, "\n") + "\n")
}
