package cloudconfig

import (
	"cmp"
	"path"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/text/yamldoc"
)

// A mount is the six fields of a line of fstab.
type mount [6]string

func (m mount) String() string {
	escape := strings.NewReplacer(`\040`, `\040`, `\`, `\134`, " ", `\040`)
	for i := range m {
		m[i] = escape.Replace(m[i])
	}
	return strings.Join(m[:], "\t")
}

// fstabKey says which lines are about the same thing: a mount point, or the
// device where there is none.
func fstabKey(line string) string {
	f := strings.Fields(line)
	switch {
	case len(f) < 2 || line[0] == '#':
		return ""
	case path.IsAbs(f[1]):
		return path.Clean(f[1])
	}
	return "device " + f[0]
}

func mountsModule() module {
	return module{keys{
		"mounts": listOf(listOf(aText)), "mount_default_fields": listOf(aText),
		"swap": object(keys{"filename": aText, "size": aText, "maxsize": aText}),
	}, dispatch.Late, readMounts}
}

// mounts is what the keys of fstab come to.
type mounts struct {
	at    value
	items []mountItem
	swap  *swapFile
}

type mountItem struct {
	at value
	mount
	// dir is the mount point as a path in the root, or "" if there is none to make.
	dir string
}

func readMounts(doc fields) config {
	defaults := mount{"", "", "auto", "defaults,nofail", "0", "2"}
	if v := doc.get("mount_default_fields"); v.Given() {
		if defaults = v.mount(defaults); v.IsList() && len(v.List()) != len(defaults) {
			v.Fail("must list all 6 fields of fstab")
		}
		for i, field := range defaults[:2] {
			if field == "None" { // as cloud-init's own example writes null
				defaults[i] = ""
			}
		}
	}
	c := mounts{at: doc.get("mounts"), swap: readSwap(doc.get("swap"))}
	// An item with no mount point takes back those before it for its device.
	withdrawn := map[string]bool{}
	for _, item := range slices.Backward(c.at.list()) {
		m := item.mount(defaults)
		m[0] = devicePath(m[0])
		if m[1] == "" && m[0] != "" {
			withdrawn[m[0]] = true
			item.warn("has no mount point, so it only takes back the items above it for the same device")
		}
		if withdrawn[m[0]] || !item.checkMount(m) {
			continue
		}
		var dir string
		if m[2] == "swap" {
			m[1], m[5] = "none", "0"
		} else if point := strings.ReplaceAll(m[1], `\040`, " "); path.Clean(point) != "/" {
			dir = item.part(point).rootPath()
		}
		c.items = append(c.items, mountItem{item, m, dir})
	}
	slices.Reverse(c.items)
	if len(c.items) == 0 && c.swap == nil {
		return nil
	}
	if !c.at.Given() {
		c.at = c.swap.at
	}
	return c
}

func (c mounts) plan(p *planner) {
	v, covered := c.at, p.coveredDirs()
	var lines, commands []string
	for _, item := range c.items {
		lines = append(lines, item.String())
		if item.mount[2] == "swap" {
			commands = append(commands, "swapon")
		} else {
			commands = append(commands, "mount")
			item.planMountPoint(p, covered)
		}
	}
	if file := c.swap.plan(p); file != "" {
		lines = append(lines, mount{file, "none", "swap", "sw", "0", "0"}.String())
		commands = append(commands, "swapon")
	}
	if len(lines) == 0 {
		return
	}
	f := p.editedFile("etc/fstab", 0o644, func(old string) string { return setLines(old, fstabKey, lines...) })
	f.Secret = strings.Contains(strings.Join(lines, ""), "pass") || strings.Contains(strings.Join(lines, ""), "secret=")
	p.file(v, f)
	if !p.live(v, "mounting and swapping") {
		return
	}

	slices.Sort(commands)
	commands = slices.Compact(commands)
	var steps [][]string
	if p.bootedWithSystemd() {
		steps = append(steps, []string{"systemctl", "daemon-reload"})
	}
	for _, program := range commands {
		steps = append(steps, []string{program, "-a"})
	}
	p.act(v, dispatch.Action{
		ID: "mounts", Input: input(lines...), Summary: "run " + strings.Join(commands, " -a and ") + " -a", Needs: commands,
		Run: withTools(func(t tools) error { return t.runAll(steps...) }),
	})
}

func (v value) mount(m mount) mount {
	if !v.Given() {
		v.Fail("must be a list of fstab's fields")
	}
	for i, field := range v.list() {
		if i == len(m) {
			field.Fail("is one too many; fstab has 6 fields, and options with commas need quotes")
			break
		}
		m[i] = cmp.Or(field.OneLine(), m[i])
	}
	return m
}

// devicePath completes the short name of a disk, such as sdb1.
func devicePath(device string) string {
	for _, prefix := range []string{"sd", "vd", "xvd", "hd"} {
		rest, ok := strings.CutPrefix(device, prefix)
		if letters := strings.TrimRight(rest, "0123456789"); ok && len(letters) == 1 && isLetter(letters[0]) {
			return "/dev/" + device
		}
	}
	for _, prefix := range []string{"nvme", "mmcblk", "sr"} {
		if rest, ok := strings.CutPrefix(device, prefix); ok && rest != "" && isDigits(rest[:1]) && yamldoc.IsWord(rest, "") {
			return "/dev/" + device
		}
	}
	return device
}

func (v value) checkMount(m mount) bool {
	switch {
	case !v.IsList():
	case m[0] == "" || m[0][0] == '#':
		v.Fail("must start with a device")
	case m[0] == "swap" || strings.HasPrefix(m[0], "ephemeral") && !strings.ContainsAny(m[0], ":/"):
		v.Fail("names from the cloud's metadata are not supported; give a device, LABEL= or UUID=")
	case m[2] != "swap" && !path.IsAbs(m[1]):
		v.Fail("the mount point must be a path that starts with /")
	case !isDigits(m[4]) || !isDigits(m[5]):
		v.Fail("the last two fields must be numbers; options with commas need quotes")
	default:
		return true
	}
	return false
}

// planMountPoint plans the directory. Mounting is a late action, so it warns of
// what this document puts beneath it first.
func (m mountItem) planMountPoint(p *planner, covered map[string]bool) {
	if covered[m.dir] {
		p.warn(m.at, "unless it is mounted already, this mount hides the files or homes made beneath it; mount it in bootcmd, or defer the files")
	}
	if m.dir != "" && !p.exists(m.dir) {
		p.file(m.at, dispatch.File{Path: m.dir, Kind: dispatch.Directory})
	}
}

// coveredDirs returns the homes, and the directories above them and above the planned files.
func (p *planner) coveredDirs() map[string]bool {
	dirs := map[string]bool{}
	mark := func(dir string) {
		for ; dir != "." && !dirs[dir]; dir = path.Dir(dir) {
			dirs[dir] = true
		}
	}
	for _, home := range p.homes {
		mark(home)
	}
	for name := range p.planned {
		mark(path.Dir(name))
	}
	return dirs
}
