package cloudconfig

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/host/disk"
)

func disksModule() module {
	return module{keys{
		"device_aliases": mapOf(aText),
		"disk_setup": mapOf(indivisible(object(keys{
			"table_type": oneOf("mbr", "gpt"), "overwrite": aBool,
			"layout": either(aBool, oneOf("remove"), listOf(either(aNumber, listOf(aText)))),
		}))),
		"fs_setup": listOf(object(keys{
			"device": aText, "filesystem": aText, "label": aText, "partition": either(aNumber, aBool, oneOf("auto", "any", "none")),
			"overwrite": aBool, "replace_fs": aText, "extra_opts": oneOrMore(aText), "cmd": oneOrMore(aText),
		})),
	}, dispatch.Early, readDisks}
}

// disks is what the keys device_aliases, disk_setup and fs_setup ask for.
type disks struct {
	// aliases holds the last device of each name, and ownAliases that of each part.
	aliases    map[string]string
	ownAliases map[partName]string
	setup      disk.Setup
	// items has one for each step of the setup.
	items []diskItem
	// hasBootcmd is set if commands run first, which may install a tool.
	hasBootcmd bool
}

type diskItem struct {
	at value
	// id and spec are the action's ID and Input.
	id, spec string
	program  string
	scratch  bool
	// isScript is set for an item with a cmd, which is the bundle's own command.
	isScript bool
}

func readDisks(doc fields) config {
	c := &disks{aliases: map[string]string{}, ownAliases: map[partName]string{}, hasBootcmd: doc.get("bootcmd").Given()}
	for _, alias := range doc.get("device_aliases").pairs() {
		for _, v := range alias.val.layers() {
			device := devicePath(v.OneLine())
			v.checkDevice(device)
			c.aliases[alias.key.Raw()], c.ownAliases[partName{v.partIndex(), alias.key.Raw()}] = device, device
		}
	}
	for _, table := range doc.get("disk_setup").pairs() {
		c.readTable(table.key, table.val)
	}
	for _, item := range doc.get("fs_setup").list() {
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
func (c *disks) resolve(at value, name string) deviceName {
	alias := func(name string) string { return cmp.Or(c.ownAliases[partName{at.partIndex(), name}], c.aliases[name]) }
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
	return deviceName{device, int(partition), isAlias || scratch, scratch}
}

func (v value) checkDevice(device string) {
	if !disk.IsName(device) {
		v.Fail("must be a device: a path under /dev, LABEL=, UUID=, ephemeral0, or a name from device_aliases")
	}
}

func (c *disks) readTable(key, v value) {
	f, name := v.fields(), c.resolve(key, key.OneLine())
	t := disk.Table{Device: name.device, Type: f.get("table_type").choice(), Overwrite: f.get("overwrite").Bool(false)}
	if t.Type == "mbr" {
		t.Type = disk.MBR
	}
	key.checkDevice(name.device)
	if name.partition != 0 {
		key.Fail("names a partition, and a partition table needs the whole disk")
	}
	switch layout := f.get("layout"); {
	case layout.Is("remove"):
	case layout.IsList():
		if t.Layout = readLayout(layout); len(t.Layout) == 0 {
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
	c.setup.Tables = append(c.setup.Tables, t)
	spec := fmt.Sprint(t.Type, t.Layout, t.AnyLayout, t.Overwrite)
	c.items = append(c.items, diskItem{at: v, id: "disk_setup " + t.Device, spec: spec, program: "sfdisk", scratch: name.scratch})
}

func readLayout(v value) []disk.Share {
	var layout []disk.Share
	before := v.Problems()
	for _, item := range v.list() {
		var share disk.Share
		if item.IsList() {
			parts := item.list()
			if len(parts) == 0 || len(parts) > 2 {
				item.Fail("must be a percentage, or a list of a percentage and a type")
				continue
			}
			if item = parts[0]; len(parts) == 2 {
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
func (v value) unlessNone() value {
	if v.Is("None") {
		return value{}
	}
	return v
}

func (c *disks) readFilesystem(v value) {
	f, before := v.fields(), v.Problems()
	if !f.need(v, "device") {
		return
	}
	name := c.resolve(v, f.get("device").OneLine())
	f.get("device").checkDevice(name.device)
	spec := disk.Filesystem{
		Device: name.device, Partition: name.partition, Type: f.get("filesystem").filesystemType(),
		Label: f.get("label").unlessNone().OneLine(), Overwrite: f.get("overwrite").Bool(false),
		Replace: f.get("replace_fs").filesystemType(),
	}
	if name.partition == 0 {
		spec.Partition = readPartition(f.get("partition"))
	}
	for _, option := range f.get("extra_opts").oneOrMore() {
		if f.get("extra_opts").IsList() {
			spec.Options = append(spec.Options, option.OneLine())
		} else {
			spec.Options = strings.Fields(option.OneLine())
		}
	}
	var words []string
	for _, word := range f.get("cmd").oneOrMore() {
		words = append(words, word.Text())
	}
	if spec.Command = strings.Join(words, " "); spec.Command != "" && spec.Options != nil {
		f.get("extra_opts").warn("has no effect beside cmd; put the options there")
	}
	if err := spec.Validate(); err != nil && v.Problems() == before {
		v.Fail("%s: %v", spec.Device, err)
	}
	c.setup.Filesystems = append(c.setup.Filesystems, spec)
	c.items = append(c.items, diskItem{
		at: v, id: fmt.Sprintf("fs_setup %s %d %s", spec.Device, spec.Partition, spec.Label), program: spec.Program(),
		spec:    fmt.Sprintf("%s %q %q %t %s", spec.Type, spec.Options, spec.Command, spec.Overwrite, spec.Replace),
		scratch: name.scratch, isScript: spec.Command != "",
	})
}

// filesystemType returns blkid's name for a type of filesystem.
func (v value) filesystemType() string {
	if v = v.unlessNone(); v.IsFalse() {
		return ""
	}
	name := strings.ToLower(v.Word("a type of filesystem", "._-"))
	if name == "fat" || name == "msdos" {
		return "vfat"
	}
	return name
}

func readPartition(v value) int {
	switch word := strings.ToLower(v.Raw()); {
	case !v.Given() || word == "any":
		return disk.AnyPartition
	case word == "auto":
		return disk.AutoPartition
	case word == "none" || v.IsFalse():
		return disk.NoPartition
	case !isDigits(word):
		v.Mismatch("a partition's number, auto, any or none")
		return disk.AnyPartition
	}
	return int(v.Int(1, 128))
}
