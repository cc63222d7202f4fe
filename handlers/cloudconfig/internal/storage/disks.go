// Package storage holds the modules for disks, mounts and swap.
package storage

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/shape"
	"github.com/textaragent/textar-agent/internal/host/disk"
)

// DiskSetup returns the module for partition tables, arrays, encrypted volumes and filesystems.
func DiskSetup(setup *Disks) module.Module {
	return module.New(shape.Keys{
		"device_aliases": shape.MapOf(shape.Text),
		"disk_setup": shape.MapOf(shape.Indivisible(shape.Object(shape.Keys{
			"table_type": shape.OneOf("mbr", "gpt"), "overwrite": shape.Bool,
			"layout": shape.Either(shape.Bool, shape.OneOf("remove"), shape.ListOf(shape.Either(shape.Number, shape.ListOf(shape.Text)))),
		}))),
		"raid_setup": arrayShape(), "luks_setup": volumeShape(),
		"fs_setup": shape.ListOf(shape.Object(shape.Keys{
			"device": shape.Text, "filesystem": shape.Text, "label": shape.Text, "partition": shape.Either(shape.Number, shape.Bool, shape.OneOf("auto", "any", "none")),
			"overwrite": shape.Bool, "replace_fs": shape.Text, "extra_opts": shape.OneOrMore(shape.Text), "cmd": shape.OneOrMore(shape.Text),
		})),
	}, dispatch.Early, setup.readKeys)
}

// Disks is what the keys device_aliases, disk_setup, raid_setup, luks_setup and fs_setup ask for. The module
// that reads them fills it in, and that of the mounts consults it.
type Disks struct {
	// aliases holds the last device of each name, and ownAliases that of each part.
	aliases    map[string]string
	ownAliases map[document.PartName]string
	// items holds the steps, in order.
	items []*diskItem
	// hasBootcmd is set if commands run first, which may install a tool.
	hasBootcmd bool

	// machine serves planning and all the actions. acted is set once one of those has begun.
	machine disk.Machine
	acted   bool
}

type diskItem struct {
	at   document.Value
	step disk.Step
	// id and spec are the action's ID and Input.
	id, spec string
	// scratch is set if all its disks are scratch disks.
	scratch bool
	// isScript is set for an item with a cmd, which is the bundle's own command.
	isScript bool
	// keyFile is set for a volume that has one.
	keyFile *keyFile

	// The step is at index in two jobs: the one that planning looks with, if it does, and the one that runs.
	looked, job *disk.Job
	index       int
}

func (c *Disks) readKeys(doc document.Fields) module.Config {
	*c = Disks{aliases: map[string]string{}, ownAliases: map[document.PartName]string{}, hasBootcmd: doc.Get("bootcmd").Given()}
	for _, alias := range doc.Get("device_aliases").Entries() {
		for _, v := range alias.Val.Layers() {
			device := devicePath(v.OneLine())
			checkDevice(v, device)
			c.aliases[alias.Key.Raw()], c.ownAliases[v.Qualify(alias.Key.Raw())] = device, device
		}
	}
	for _, table := range doc.Get("disk_setup").Entries() {
		c.readTable(table.Key, table.Val)
	}
	for _, item := range doc.Get("raid_setup").Items() {
		c.readArray(item)
	}
	for _, item := range doc.Get("luks_setup").Items() {
		c.readVolume(item)
	}
	for _, item := range doc.Get("fs_setup").Items() {
		c.readFilesystem(item)
	}
	if len(c.aliases)+len(c.items) == 0 {
		return nil
	}
	return c
}

// A deviceName is a name from the document, with its alias resolved.
type deviceName struct {
	device string
	// partition is the N of NAME.N, or 0.
	partition int
	// isAlias is set for a name that is neither a path nor a tag.
	isAlias, scratch bool
}

// resolve understands aliases, short names and NAME.N. An alias in the name's own
// part comes first, so that a later part cannot turn a format onto another disk.
func (c *Disks) resolve(at document.Value, name string) deviceName {
	alias := func(name string) string { return cmp.Or(c.ownAliases[at.Qualify(name)], c.aliases[name]) }
	var partition uint64
	if dot := strings.LastIndexByte(name, '.'); dot > 0 && alias(name) == "" {
		stem := name[:dot]
		number, err := strconv.ParseUint(name[dot+1:], 10, 8)
		if err == nil && (alias(stem) != "" || disk.IsScratch(stem) || disk.IsKernelName(devicePath(stem))) {
			name, partition = stem, number
		}
	}
	device, isAlias := cmp.Or(alias(name), devicePath(name)), alias(name) != ""
	scratch := disk.IsScratch(name) || disk.IsScratch(device)
	maker := c.maker(device)
	return deviceName{device, int(partition), isAlias || scratch, scratch || maker != nil && maker.scratch}
}

// maker returns the array or volume of that name among the items read so far, or nil.
func (c *Disks) maker(device string) *diskItem {
	for _, item := range c.items {
		if device != "" && item.step.Output() == device {
			return item
		}
	}
	return nil
}

func checkDevice(v document.Value, device string) {
	if !disk.IsName(device) {
		v.Fail("must be a device: a path under /dev, LABEL=, UUID=, ephemeral0, or a name from device_aliases")
	}
}

func (c *Disks) readTable(key, v document.Value) {
	f, name := v.Fields(), c.resolve(key, key.OneLine())
	t := disk.Table{Device: name.device, Type: f.Get("table_type").Chosen(), Overwrite: f.Get("overwrite").Bool(false)}
	if t.Type == "mbr" {
		t.Type = disk.MBR
	}
	checkDevice(key, name.device)
	if name.partition != 0 {
		key.Fail("names a partition, and a partition table needs the whole disk")
	}
	switch layout := f.Get("layout"); {
	case layout.Is("remove"):
	case layout.IsList():
		t.Layout = readLayout(layout)
		if len(t.Layout) == 0 {
			return
		}
	case layout.Bool(false):
		t.Layout, t.AnyLayout = []disk.Share{{Percent: 100}}, true
	default:
		return
	}
	if err := t.Validate(); err != nil {
		v.Fail("%v", err)
	}
	spec := fmt.Sprint(t.Type, t.Layout, t.AnyLayout, t.Overwrite)
	c.items = append(c.items, &diskItem{at: v, step: t, id: "disk_setup " + t.Device, spec: spec, scratch: name.scratch})
}

func readLayout(v document.Value) []disk.Share {
	var layout []disk.Share
	before := v.Problems()
	for _, item := range v.Items() {
		var share disk.Share
		if item.IsList() {
			parts := item.Items()
			if len(parts) == 0 || len(parts) > 2 {
				item.Fail("must be a percentage, or a list of a percentage and a type")
				continue
			}
			item = parts[0]
			if len(parts) == 2 {
				share.Type = parts[1].OneLine()
			}
		}
		share.Percent = int(item.Int(1, 100))
		layout = append(layout, share)
	}
	if v.Problems() > before {
		return nil
	}
	return layout
}

// unlessNone takes None for null, as cloud-init's own examples write it.
func unlessNone(v document.Value) document.Value {
	if v.Is("None") {
		return document.Value{}
	}
	return v
}

func (c *Disks) readFilesystem(v document.Value) {
	f, before := v.Fields(), v.Problems()
	if !f.Need(v, "device") {
		return
	}
	name := c.resolve(v, f.Get("device").OneLine())
	checkDevice(f.Get("device"), name.device)
	spec := disk.Filesystem{
		Device: name.device, Partition: name.partition, Type: readFilesystemType(f.Get("filesystem")),
		Label: unlessNone(f.Get("label")).OneLine(), Overwrite: f.Get("overwrite").Bool(false),
		Replace: readFilesystemType(f.Get("replace_fs")),
	}
	if name.partition == 0 {
		spec.Partition = readPartition(f.Get("partition"))
	}
	for _, option := range f.Get("extra_opts").OneOrMore() {
		if f.Get("extra_opts").IsList() {
			spec.Options = append(spec.Options, option.OneLine())
		} else {
			spec.Options = strings.Fields(option.OneLine())
		}
	}
	var words []string
	for _, word := range f.Get("cmd").OneOrMore() {
		words = append(words, word.Text())
	}
	spec.Command = strings.Join(words, " ")
	if spec.Command != "" && spec.Options != nil {
		f.Get("extra_opts").Warn("has no effect beside cmd; put the options there")
	}
	if err := spec.Validate(); err != nil && v.Problems() == before {
		v.Fail("%s: %v", spec.Device, err)
	}
	c.items = append(c.items, &diskItem{
		at: v, step: spec, id: fmt.Sprintf("fs_setup %s %d %s", spec.Device, spec.Partition, spec.Label),
		spec:    fmt.Sprintf("%s %q %q %t %s", spec.Type, spec.Options, spec.Command, spec.Overwrite, spec.Replace),
		scratch: name.scratch, isScript: spec.Command != "",
	})
}

// readFilesystemType returns blkid's name for a type of filesystem.
func readFilesystemType(v document.Value) string {
	v = unlessNone(v)
	if v.IsFalse() {
		return ""
	}
	name := strings.ToLower(v.Word("a type of filesystem", "._-"))
	if name == "fat" || name == "msdos" {
		return "vfat"
	}
	return name
}

func readPartition(v document.Value) int {
	switch word := strings.ToLower(v.Raw()); {
	case !v.Given() || word == "any":
		return disk.AnyPartition
	case word == "auto":
		return disk.AutoPartition
	case word == "none" || v.IsFalse():
		return disk.NoPartition
	case !module.IsDigits(word):
		v.Mismatch("a partition's number, auto, any or none")
		return disk.AnyPartition
	}
	return int(v.Int(1, 128))
}
