package storage

import (
	"cmp"
	"net/url"
	"path"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/shape"
	"github.com/textaragent/textar-agent/internal/host/disk"
	"github.com/textaragent/textar-agent/internal/provision"
	"github.com/textaragent/textar-agent/internal/text/yamldoc"
)

// Mounts returns the module for fstab and swap.
func Mounts(setup *Disks) module.Module {
	return module.New(shape.Keys{
		"mounts": shape.ListOf(shape.ListOf(shape.Text)), "mount_default_fields": shape.Indivisible(shape.ListOf(shape.Text)),
		"swap": shape.Object(shape.Keys{"filename": shape.Text, "size": shape.Text, "maxsize": shape.Text}),
	}, dispatch.Late, func(doc document.Fields) module.Config { return readMounts(doc, setup) })
}

// mounts is what the keys of fstab come to.
type mounts struct {
	at    document.Value
	items []mountItem
	swap  *swapFile
	setup *Disks
}

type mountItem struct {
	at document.Value
	mount
	// dir is the mount point as a path in the root, or "" if there is none to make.
	dir string
}

func readMounts(doc document.Fields, setup *Disks) module.Config {
	defaults := mount{"", "", "auto", "defaults,nofail", "0", "2"}
	if v := doc.Get("mount_default_fields"); v.Given() {
		defaults = readMount(v, defaults)
		if v.IsList() && len(v.List()) != len(defaults) {
			v.Fail("must list all 6 fields of fstab")
		}
		for i, field := range defaults[:2] {
			if field == "None" { // as cloud-init's own example writes null
				defaults[i] = ""
			}
		}
	}
	c := mounts{setup: setup, at: doc.Get("mounts"), swap: readSwap(doc.Get("swap"))}
	// An item with no mount point takes back those before it for its device.
	withdrawn := map[string]bool{}
	for _, item := range slices.Backward(c.at.Items()) {
		m := readMount(item, defaults)
		m[0] = devicePath(m[0])
		if m[1] == "" && m[0] != "" {
			withdrawn[m[0]] = true
			item.Warn("has no mount point, so it only takes back the items above it for the same device")
		}
		if withdrawn[m[0]] || !checkMount(item, m) {
			continue
		}
		var dir string
		if m[2] == "swap" {
			m[1], m[5] = "none", "0"
		} else if point := strings.ReplaceAll(m[1], `\040`, " "); path.Clean(point) != "/" {
			dir = item.Piece(point).RootPath()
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

func (c mounts) Plan(p *module.Plan) {
	if p.Root.Live && !p.Root.Imagined {
		var devices []string
		for _, item := range c.items {
			devices = append(devices, c.setup.resolve(item.at, item.mount[0]).device)
		}
		new(disk.Machine).AwaitScratch(p.Ctx, devices...)
	}
	// asWritten decides whether mount -a is run again, so it holds nothing that
	// depends on the machine.
	var more, asWritten, commands []string
	var all []resolvedMount
	for _, item := range c.items {
		line, source, ok := item.resolve(p, c.setup)
		if !ok {
			continue
		}
		m := newResolvedMount(item, line, source)
		m.formatter, m.line = c.setup.formats(source), item.hidePassword(p, line)
		if m.formatter != nil && !source.scratch && disk.IsKernelName(m.Source) && (!p.Root.Live || !m.hasDir()) {
			p.Warn(m.at, "%s may be another disk at a later boot; give the filesystem a label, and mount it by LABEL=", m.Source)
		}
		all, asWritten = append(all, m), append(asWritten, item.String())
		if item.mount[2] == "swap" {
			commands = append(commands, "swapon")
		} else {
			commands = append(commands, "mount")
		}
	}
	all = inMountOrder(all)
	c.planMounts(p, all)
	if file := c.swap.plan(p); file != "" {
		line := mount{file, "none", "swap", "sw", "0", "0"}.String()
		more, asWritten, commands = append(more, line), append(asWritten, line), append(commands, "swapon")
	}
	if len(all)+len(more) == 0 {
		return
	}
	c.planFstab(p, all, more...)
	if !p.Live(c.at, "mounting and swapping") {
		return
	}

	slices.Sort(commands)
	commands = slices.Compact(commands)
	reload := p.Root.BootedWithSystemd()
	mountAll := dispatch.Action{
		ID: "mounts", Input: provision.Input(asWritten...), Summary: "run " + strings.Join(commands, " -a and ") + " -a", Needs: commands,
		Run: provision.WithTools(func(t provision.Tools) (err error) {
			if reload {
				err = t.Run("systemctl", "daemon-reload")
			}
			if err == nil && slices.Contains(commands, "mount") {
				err = c.mountAll(p, t, all)
			}
			if err == nil && slices.Contains(commands, "swapon") {
				err = t.Run("swapon", "-a")
			}
			return err
		}),
	}
	p.Postpone(module.MountAll, func() { p.Act(c.at, mountAll) })
}

// resolve returns the item's line as fstab gets it, and the device that it
// names. It is false if the machine has no such thing.
func (m mountItem) resolve(p *module.Plan, setup *Disks) (mount, deviceName, bool) {
	line, name := m.mount, setup.resolve(m.at, m.mount[0])
	if name.device == "swap" {
		p.Warn(m.at, "is left out, as the cloud's swap device is not known; name it in device_aliases")
		return line, name, false
	}
	looks, machine := p.Root.Live && !p.Root.Imagined, &disk.Machine{}
	if name.isAlias && name.partition == 0 {
		if partitioned, known := setup.partitioned(name.device); partitioned || !known && looks && machine.Partitioned(name.device) {
			name.partition = 1
		}
	}
	line[0] = disk.PartitionName(name.device, name.partition)
	if disk.IsScratch(name.device) && p.Root.Imagined {
		line[0] = name.device
	} else if disk.IsScratch(name.device) {
		stable, present := "", false
		if looks {
			stable, present = machine.StableName(name.device, name.partition)
		}
		if !present {
			p.Warn(m.at, "is left out, as this root has no scratch disk %s", name.device)
			return line, name, false
		}
		// The next scratch disk will have another id, but the same label.
		if label := setup.formats(name).label(); label != "" {
			stable = "LABEL=" + label
		}
		line[0] = stable
	}
	if item := setup.formats(name); item != nil && item.scratch {
		name.scratch = true // it may be named by its label
	}
	options := disk.Mount{Options: line[3]}
	if name.scratch && !options.Has("nofail") {
		line[3] += ",nofail"
	}
	// With nofail alone, systemd starts services without waiting for the mount.
	if top, _, _ := strings.Cut(m.dir, "/"); (top == "var" || m.dir == "home") && options.Has("nofail") && !options.Has("x-systemd.before") &&
		!name.scratch && newResolvedMount(m, line, name).onLocalDisk() {
		line[3] += ",x-systemd.before=local-fs.target"
	}
	return line, name, true
}

// hidePassword moves a CIFS password out of fstab, which everyone can read.
func (m mountItem) hidePassword(p *module.Plan, line mount) mount {
	var kept []string
	credentials := ""
	// In a CIFS password, two commas stand for one.
	for option := range strings.SplitSeq(strings.ReplaceAll(line[3], ",,", "\n"), ",") {
		switch name, password, _ := strings.Cut(option, "="); name {
		case "password", "pass":
			if credentials == "" && password != "" && (line[2] == "cifs" || line[2] == "smb3") && m.dir != "" {
				credentials = "password=" + disk.Unescape(strings.ReplaceAll(password, "\n", ",")) + "\n"
				continue
			}
			fallthrough
		case "secret", "password2", "passwd":
			if password != "" {
				p.Warn(m.at, "puts a secret in /etc/fstab, which everyone can read; use the filesystem's option for a file of secrets")
			}
		case "user", "username":
			if strings.Contains(password, "%") {
				p.Warn(m.at, "puts a password in /etc/fstab, which everyone can read; give it as password=")
			}
		}
		kept = append(kept, strings.ReplaceAll(option, "\n", ",,"))
	}
	if credentials == "" {
		return line
	}
	// The escapes give each mount point a name of its own, which is safe as an option.
	name := "etc/fstab.credentials/" + url.QueryEscape(m.dir)
	f := provision.WholeFile(name, 0o600, credentials)
	f.Secret = true
	p.File(m.at, f)
	line[3] = strings.Join(append(kept, "credentials=/"+name), ",")
	return line
}

func readMount(v document.Value, m mount) mount {
	if !v.Given() {
		v.Fail("must be a list of fstab's fields")
	}
	for i, field := range v.Items() {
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
		if letters := strings.TrimRight(rest, "0123456789"); ok && len(letters) == 1 && 'a' <= letters[0] && letters[0] <= 'z' {
			return "/dev/" + device
		}
	}
	for _, prefix := range []string{"nvme", "mmcblk", "sr"} {
		if rest, ok := strings.CutPrefix(device, prefix); ok && rest != "" && module.IsDigits(rest[:1]) && yamldoc.IsWord(rest, "") {
			return "/dev/" + device
		}
	}
	return device
}

func checkMount(v document.Value, m mount) bool {
	switch {
	case !v.IsList():
	case m[0] == "" || m[0][0] == '#':
		v.Fail("must start with a device")
	case m[2] != "swap" && !path.IsAbs(m[1]):
		v.Fail("the mount point must be a path that starts with /")
	case !module.IsDigits(m[4]) || !module.IsDigits(m[5]):
		v.Fail("the last two fields must be numbers; options with commas need quotes")
	default:
		return true
	}
	return false
}
