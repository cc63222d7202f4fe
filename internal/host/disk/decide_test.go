package disk

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

const gib = 1024 * mib

// holding builds a device from words: "" is blank, "?" is unknown data,
// "ext4:data" is a type and a label, and " @USE" at the end says how it is in use.
func holding(path, words string, size int64) *device {
	words, use, _ := strings.Cut(words, "@")
	d := &device{path: path, size: size, sector: 512, use: use}
	for word := range strings.FieldsSeq(words) {
		if kind, label, _ := strings.Cut(word, ":"); word == "?" {
			d.unknown = true
		} else {
			d.signatures = append(d.signatures, Signature{Type: kind, Label: label})
		}
	}
	return d
}

func whole(name, words string) *device { return holding("/dev/"+name, words, 10*gib) }

func parted(name, table string, partitions ...string) *device {
	d := whole(name, "")
	d.table, d.signatures = table, []Signature{{Type: table, Usage: "partition-table"}}
	for i, words := range partitions {
		p := holding(PartitionName(d.path, i+1), words, gib)
		p.number = i + 1
		p.typeCode, _ = typeCode(table, "")
		d.partitions = append(d.partitions, p)
	}
	return d
}

// windows returns a data disk of Windows, whose first partition is reserved and reads as zeros.
func windows() *device {
	d := parted("sdb", GPT, "", "ntfs")
	d.partitions[0].typeCode = "E3C9E316-0B5C-4DB8-817D-F92DF00215AE"
	d.partitions[1].typeCode, _ = typeCode(GPT, "7")
	return d
}

func with(d *device, change func(*device)) *device {
	change(d)
	return d
}

func setupOf(tables []Table, filesystems []Filesystem) (s Setup) {
	for _, t := range tables {
		s = append(s, t)
	}
	for _, f := range filesystems {
		s = append(s, f)
	}
	return s
}

func viewOf(s Setup, disks []*device) view {
	v, names := view{before: map[string]place{}}, s.Devices()
	for _, step := range s {
		names = append(names, step.Output())
	}
	tags := map[string][]string{}
	for _, d := range disks {
		for _, name := range names {
			if stem, number, _ := splitPartition(name); stem == d.path {
				v.before[name] = place{d, number}
			} else if name == d.path || name == "/dev/disk/by-id/"+d.path[len("/dev/"):] {
				v.before[name] = place{d, 0}
			}
		}
		for _, part := range d.all() {
			for _, found := range part.signatures {
				for _, tag := range []string{"LABEL=" + found.Label, "UUID=" + found.UUID} {
					tags[tag] = append(tags[tag], part.path)
				}
			}
		}
	}
	delete(tags, "LABEL=")
	v.search = func(tag, value string) []string { return tags[tag+"="+value] }
	return v
}

// wantDecisions takes a part of each summary, or "!" and a part of the error.
func wantDecisions(t *testing.T, decisions []Decision, wants ...string) {
	t.Helper()
	if len(decisions) != len(wants) {
		t.Fatalf("got %d decisions, want %d", len(decisions), len(wants))
	}
	for i, d := range decisions {
		want, refused := strings.CutPrefix(wants[i], "!")
		got := d.Summary
		if d.Err != nil {
			got = d.Err.Error()
		}
		if refused != (d.Verdict == Refuse) || !strings.Contains(got, want) || strings.Contains(want, ": DESTROY") && d.Verdict != Replace {
			t.Errorf("step %d: got verdict %d, %q; want %q", i, d.Verdict, got, wants[i])
		}
	}
}

func TestDecide(t *testing.T) {
	type fs = Filesystem
	one, two := []Share{{Percent: 100}}, []Share{{Percent: 66}, {Percent: 33, Type: "82"}}
	tables := func(tables ...Table) Setup { return setupOf(tables, nil) }
	filesystems := func(list ...fs) Setup {
		for i := range list {
			list[i].Device, list[i].Type = cmp.Or(list[i].Device, "/dev/sdb"), cmp.Or(list[i].Type, "ext4")
		}
		return setupOf(nil, list)
	}
	disks := func(d ...*device) []*device { return d }
	const sdb, sdc, inUse, notBlank = "/dev/sdb", "/dev/sdc", "while its disk is in use", "is not blank and does not match"

	for name, c := range map[string]struct {
		setup Setup
		disks []*device
		want  []string
	}{
		"a blank disk is partitioned and formatted": {
			setupOf([]Table{{Device: sdb, Type: GPT, Layout: two}}, []fs{{Device: sdb, Type: "swap"}, {Device: "/dev/sdb1", Type: "xfs", Label: "data"}}),
			disks(whole("sdb", "")),
			[]string{"/dev/sdb (10 GiB): is blank; make GPT [1: 6.6 GiB, blank; 2: 3.4 GiB, blank]", "/dev/sdb2 (3.4 GiB): is blank; make swap", `/dev/sdb1 (6.6 GiB): is blank; make xfs "data"`},
		},
		"NVMe partitions have a p": {
			setupOf([]Table{{Device: "/dev/nvme0n1", Layout: one}}, []fs{{Device: "/dev/nvme0n1p1", Type: "ext4"}}),
			disks(whole("nvme0n1", "")), []string{"make MBR", "/dev/nvme0n1p1 (10 GiB): is blank"},
		},
		"what matches is kept despite overwrite": {
			setupOf([]Table{{Device: sdb, Type: MBR, Layout: one, Overwrite: true}}, []fs{{Device: "/dev/sdb1", Type: "ext4", Label: "data", Overwrite: true}}),
			disks(parted("sdb", GPT, "ext4:data")), []string{`keep GPT [1: 1 GiB, ext4 "data"]`, `keep ext4 "data"`},
		},
		"an absent disk": {setupOf([]Table{{Device: sdb, Layout: one, Overwrite: true}}, []fs{{Device: sdb, Type: "xfs"}}), nil, []string{"MAY DESTROY", "make xfs if it is blank"}},

		"a table over a filesystem":     {tables(Table{Device: sdb, Layout: one}), disks(whole("sdb", "xfs")), []string{"!it holds xfs"}},
		"a table over unknown data":     {tables(Table{Device: sdb, Layout: one}), disks(whole("sdb", "?")), []string{"!data of an unknown kind"}},
		"a table over an empty table":   {tables(Table{Device: sdb, Layout: one}), disks(parted("sdb", GPT)), []string{"!GPT [no partitions]"}},
		"another number of partitions":  {tables(Table{Device: sdb, Layout: one}), disks(parted("sdb", MBR, "", "")), []string{"!" + notBlank}},
		"another type of partition":     {tables(Table{Device: sdb, Layout: two}), disks(parted("sdb", MBR, "", "")), []string{"!" + notBlank}},
		"layout true takes any":         {tables(Table{Device: sdb, Layout: one, AnyLayout: true, Overwrite: true}), disks(parted("sdb", MBR, "", "")), []string{"keep"}},
		"overwrite says what goes":      {tables(Table{Device: sdb, Layout: two, Overwrite: true}), disks(parted("sdb", MBR, "ntfs:Temp")), []string{`DESTROY MBR [1: 1 GiB, ntfs "Temp"] and all data`}},
		"overwrite spares a used disk":  {tables(Table{Device: sdb, Layout: two, Overwrite: true}), disks(parted("sdb", MBR, "ext4@mounted at /")), []string{"!/dev/sdb1 is mounted at /"}},
		"a table on a partition":        {tables(Table{Device: "/dev/sdb1", Layout: one, Overwrite: true}), disks(parted("sdb", MBR, "")), []string{"!needs the whole disk"}},
		"remove needs overwrite":        {tables(Table{Device: sdb}), disks(parted("sdb", MBR, "ext4")), []string{"!" + notBlank}},
		"remove":                        {tables(Table{Device: sdb, Overwrite: true}), disks(parted("sdb", MBR, "ext4")), []string{"leave it blank"}},
		"remove spares a filesystem":    {setupOf([]Table{{Device: sdb, Overwrite: true}}, []fs{{Device: sdb, Type: "ext4"}}), disks(whole("sdb", "ext4")), []string{"keep", "keep"}},
		"two tables for one disk":       {tables(Table{Device: sdb, Layout: one}, Table{Device: "/dev/disk/by-id/sdb", Layout: two, Overwrite: true}), disks(whole("sdb", "")), []string{"make", "!two partition tables"}},
		"3 TiB gets a GPT":              {tables(Table{Device: sdb, Layout: one}), disks(holding(sdb, "", 3072*gib)), []string{"make GPT [1: 3 TiB"}},
		"3 TiB is too much for an MBR":  {tables(Table{Device: sdb, Type: MBR, Layout: one}), disks(holding(sdb, "", 3072*gib)), []string{"!ends at 2 TiB"}},
		"unless its sectors are 4K":     {tables(Table{Device: sdb, Type: MBR, Layout: one}), disks(with(holding(sdb, "", 3072*gib), func(d *device) { d.sector = 4096 })), []string{"make MBR"}},
		"a tiny disk":                   {tables(Table{Device: sdb, Layout: two}), disks(holding(sdb, "", 3*mib)), []string{"!too small"}},
		"a read-only disk":              {tables(Table{Device: sdb, Layout: one}), disks(with(whole("sdb", ""), func(d *device) { d.readOnly = true })), []string{"!read-only"}},
		"a table and a bare filesystem": {setupOf([]Table{{Device: sdb, Layout: one}}, []fs{{Device: sdb, Type: "ext4", Partition: NoPartition, Overwrite: true}}), disks(whole("sdb", "")), []string{"make", "!already taken"}},

		"a table that has gained a partition": {
			setupOf([]Table{{Device: sdb, Layout: one, Overwrite: true}}, []fs{{Device: "/dev/sdb1", Type: "ext4"}}),
			disks(parted("sdb", GPT, "ext4", "xfs")), []string{"!/dev/sdb1 holds ext4, which the document wants", "keep"},
		},
		"a table over the document's filesystem": {
			setupOf([]Table{{Device: sdb, Layout: one, Overwrite: true}}, []fs{{Device: sdb, Type: "ext4", Label: "a"}}),
			disks(whole("sdb", "ext4:a")), []string{"!which the document wants", "!already taken"},
		},
		"a table over a cloud's filesystem": {
			setupOf([]Table{{Device: sdb, Layout: one, Overwrite: true}}, []fs{{Device: sdb, Type: "ext4"}}),
			disks(whole("sdb", "ext4:ephemeral0")), []string{"DESTROY", "is blank"},
		},

		"a reserved partition":              {filesystems(fs{}), disks(windows()), []string{"!has no blank partition"}},
		"replace_fs passes over it":         {filesystems(fs{Replace: "ntfs"}), disks(windows()), []string{"/dev/sdb2 (1 GiB): DESTROY ntfs"}},
		"a foreign type of the setup's own": {setupOf([]Table{{Device: sdb, Layout: []Share{{Percent: 100, Type: "7"}}}}, []fs{{Device: sdb, Type: "ext4"}}), disks(whole("sdb", "")), []string{"make", "make ext4"}},
		"an old table on a filesystem": {
			filesystems(fs{}), disks(with(parted("sdb", MBR, ""), func(d *device) { d.signatures = append(d.signatures, Signature{Type: "ext4"}) })), []string{"!inside what its whole disk holds"},
		},
		"two partition numbers":          {filesystems(fs{Device: "/dev/sdb1", Partition: 2, Overwrite: true}), disks(parted("sdb", GPT, "xfs", "")), []string{"!give just one"}},
		"a root on LVM":                  {filesystems(fs{}), disks(parted("sdb", GPT, "ext4:boot@mounted at /boot", "LVM2_member@part of /dev/dm-0")), []string{"!is the root's disk"}},
		"partition none over data":       {filesystems(fs{Partition: NoPartition}), disks(whole("sdb", "xfs")), []string{"!" + notBlank}},
		"partition none over partitions": {filesystems(fs{Partition: NoPartition}), disks(parted("sdb", GPT, "ext4")), []string{"!" + notBlank}},
		"a number with another label":    {filesystems(fs{Partition: 1, Label: "new"}), disks(parted("sdb", GPT, "ext4:old")), []string{`!it holds ext4 "old"`}},
		"the same with overwrite":        {filesystems(fs{Partition: 1, Label: "new", Overwrite: true}), disks(parted("sdb", GPT, "ext4:old")), []string{`DESTROY ext4 "old"`}},
		"any ignores the label":          {filesystems(fs{Label: "new", Overwrite: true}), disks(whole("sdb", "ext4:old")), []string{"whose label stays"}},
		"auto does not":                  {filesystems(fs{Label: "new", Partition: AutoPartition}), disks(parted("sdb", GPT, "ext4:old", "")), []string{"/dev/sdb2 (1 GiB): is blank"}},
		"overwrite picks no partition":   {filesystems(fs{Overwrite: true}), disks(parted("sdb", GPT, "xfs", "crypto_LUKS")), []string{"!has no blank partition"}},
		"a missing partition":            {filesystems(fs{Partition: 2, Overwrite: true}), disks(whole("sdb", "")), []string{"!has no partition 2"}},
		"a second signature":             {filesystems(fs{Overwrite: true}), disks(whole("sdb", "zfs_member ext4")), []string{"keep"}},
		"replace_fs":                     {filesystems(fs{Replace: "ntfs"}), disks(parted("sdb", MBR, "ntfs")), []string{"DESTROY ntfs"}},
		"replace_fs of another type":     {filesystems(fs{Replace: "ntfs"}), disks(whole("sdb", "ntfs xfs")), []string{"!" + notBlank}},
		"replace_fs of unknown data":     {filesystems(fs{Replace: "ntfs"}), disks(whole("sdb", "?")), []string{"!is not blank"}},
		"a blank device in use":          {filesystems(fs{Overwrite: true}), disks(whole("sdb", "@part of /dev/dm-0")), []string{"!" + inUse}},
		"a neighbour in use":             {filesystems(fs{Partition: 1, Overwrite: true}), disks(parted("sdb", GPT, "vfat", "ext4@mounted at /")), []string{"!" + inUse}},
		"a blank one beside it":          {filesystems(fs{Partition: 1}), disks(parted("sdb", GPT, "", "ext4@mounted at /")), []string{"is blank"}},
		"no search on the root's disk":   {filesystems(fs{Type: "xfs"}), disks(parted("sdb", GPT, "", "ext4@mounted at /")), []string{"!the root's disk"}},
		"GRUB's partition is not free":   {filesystems(fs{}), disks(with(parted("sdb", GPT, ""), func(d *device) { d.partitions[0].typeCode = biosBoot })), []string{"!has no blank partition"}},
		"two items share no partition":   {filesystems(fs{Label: "a"}, fs{Label: "b"}), disks(parted("sdb", GPT, "ext4:b", "")), []string{`/dev/sdb2 (1 GiB): is blank; make ext4 "a"`, `keep ext4 "b"`}},
		"two items for one device":       {filesystems(fs{Type: "xfs", Overwrite: true}, fs{}), disks(whole("sdb", "ext4")), []string{"!already taken", "keep"}},

		"a label keeps its filesystem": {
			filesystems(fs{}, fs{Label: "b", Partition: AutoPartition}), disks(parted("sdb", GPT, "ext4:b", "")), []string{"/dev/sdb2 (1 GiB): is blank", `keep ext4 "b"`},
		},
		"a number keeps its filesystem": {
			filesystems(fs{}, fs{Partition: 1}), disks(parted("sdb", GPT, "ext4", "ext4")), []string{"/dev/sdb2 (1 GiB): keep", "/dev/sdb1 (1 GiB): keep"},
		},
		"names that have swapped": {
			filesystems(fs{Label: "a", Partition: NoPartition, Overwrite: true}, fs{Device: sdc, Type: "xfs", Label: "b", Overwrite: true}),
			disks(whole("sdb", "xfs:b"), whole("sdc", "ext4:a")), []string{`/dev/sdc (10 GiB): keep ext4 "a", which was expected on /dev/sdb`, `keep xfs "b"`},
		},
		"swapped without labels": {
			filesystems(fs{Overwrite: true}, fs{Device: sdc, Type: "xfs", Overwrite: true}),
			disks(whole("sdb", "xfs"), whole("sdc", "ext4")), []string{"!may have changed names", "!may have changed names"},
		},
		"swapped with other layouts": {
			setupOf([]Table{{Device: sdb, Layout: two, Overwrite: true}}, []fs{{Device: "/dev/sdc1", Type: "ext4", Label: "a"}}),
			disks(parted("sdb", GPT, "ext4:a"), parted("sdc", GPT, "xfs", "swap")), []string{"!may have changed names", "!" + notBlank},
		},
		"swapped with a stranger": {
			filesystems(fs{Label: "a", Overwrite: true}), disks(whole("sdb", "xfs"), whole("sdc", "ext4:a")), []string{"!which /dev/sdc has already"},
		},
	} {
		t.Run(name, func(t *testing.T) { wantDecisions(t, decide(c.setup, viewOf(c.setup, c.disks)), c.want...) })
	}
}

// Whatever the disks and the setup, data goes only where the setup allows it.
func TestNothingIsDestroyedUnasked(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	pick := func(words ...string) string { return words[r.IntN(len(words))] }
	content := func() string {
		return pick("", "", "", "?", "ext4", "ext4:a", "xfs:b", "ntfs") + pick("", "", "", "", "@mounted at /x")
	}
	seen := map[Verdict]int{}
	for range 20000 {
		var disks []*device
		var tables []Table
		var filesystems []Filesystem
		for _, name := range []string{"sdb", "sdc"} {
			disks = append(disks, [...]*device{whole(name, content()), parted(name, GPT, content()), parted(name, MBR, content(), content())}[r.IntN(3)])
			if r.IntN(3) == 0 {
				tables = append(tables, Table{Device: "/dev/" + name, Layout: []Share{{Percent: 50}, {Percent: 50}}[:r.IntN(3)], Overwrite: r.IntN(2) == 0})
			}
			filesystems = append(filesystems, Filesystem{
				Device: pick("/dev/sdb", "/dev/sdc"), Partition: r.IntN(5) - 2, Type: pick("ext4", "xfs"), Label: pick("", "a", "b"), Overwrite: r.IntN(2) == 0,
			})
		}
		s := setupOf(tables, filesystems)
		v := viewOf(s, disks)
		steps := decide(s, v)
		if slices.ContainsFunc(steps, func(step Decision) bool { return step.Verdict == Refuse }) {
			seen[Refuse]++
			continue
		}
		rewritten := map[string]bool{}
		for i, step := range steps {
			if seen[step.Verdict]++; !step.writes() || rewritten[step.targets[0].disk] {
				continue
			}
			disk := v.before[s[i].Devices()[0]].disk
			dev := disk.find(step.targets[0].path)
			var allowed bool
			if i < len(tables) {
				allowed, rewritten[disk.path] = tables[i].Overwrite, true
			} else {
				f := filesystems[i-len(tables)]
				allowed = f.Overwrite && !dev.holds(f)
			}
			if dev.inUse() != nil || !dev.blank() && (!allowed || disk.inUse() != nil || step.Verdict != Replace) {
				t.Fatalf("%s\nsetup: %+v", step.Summary, s)
			}
		}
	}
	for _, verdict := range []Verdict{Keep, Create, Replace, Refuse} {
		if seen[verdict] < 100 {
			t.Errorf("verdict %d came up only %d times", verdict, seen[verdict])
		}
	}
}

func TestValidate(t *testing.T) {
	shares := func(percents ...int) (layout []Share) {
		for _, p := range percents {
			layout = append(layout, Share{Percent: p})
		}
		return layout
	}
	const guid = "0657fd6d-a4ab-43c4-84e5-0933c84b4f4f"
	for _, c := range []struct {
		spec interface{ Validate() error }
		want string
	}{
		{Table{Layout: shares(33, 33, 34)}, ""},
		{Table{Layout: shares(60, 41)}, "add up to 101"},
		{Table{Layout: shares(0, 100)}, "at least 1 percent"},
		{Table{Type: MBR, Layout: shares(1, 1, 1, 1, 1)}, "4 partitions at most"},
		{Table{Layout: shares(1, 1, 1, 1, 1)}, ""},
		{Table{Type: GPT, Layout: []Share{{50, "8E00"}, {50, guid}}}, ""},
		{Table{Type: MBR, Layout: []Share{{50, guid}}}, "does not suit"},
		{Table{Layout: []Share{{50, "5"}}}, "does not suit"},
		{Table{Layout: []Share{{50, "8\n3"}}}, "does not suit"},
		{Filesystem{Type: "ext4", Label: "-F $(x) 'sixteen"}, ""},
		{Filesystem{Type: "ext4", Label: "seventeen-letters"}, "16 at most"},
		{Filesystem{Type: "xfs", Label: "ééééééé"}, "14 bytes"},
		{Filesystem{Type: "xfs", Label: "a "}, "blank"},
		{Filesystem{Command: "mkfs -L %(label)s", Label: "a;b"}, "shell line"},
		{Filesystem{Type: "minix", Label: "a"}, "cannot label"},
		{Filesystem{}, "needs a filesystem"},
	} {
		if err := c.spec.Validate(); (err == nil) != (c.want == "") || !strings.Contains(fmt.Sprint(err), c.want) {
			t.Errorf("%+v: got %v, want %q", c.spec, err, c.want)
		}
	}
}

func TestNames(t *testing.T) {
	for name, want := range map[string]string{
		"/dev/sdb12": "/dev/sdb 12", "/dev/sdp1": "/dev/sdp 1", "/dev/nvme0n1p2": "/dev/nvme0n1 2", "/dev/disk/by-id/x1-part3": "/dev/disk/by-id/x1 3",
		"/dev/disk/by-id/data1": " 0", "/dev/vg/lv1": " 0", "/dev/sdb": " 0", "/dev/sdb01": " 0", "LABEL=a1": " 0",
	} {
		if disk, number, _ := splitPartition(name); fmt.Sprint(disk, " ", number) != want {
			t.Errorf("%s: got %s %d, want %s", name, disk, number, want)
		}
	}
	if got, want := devicePath("LABEL=../my dísk"), `/dev/disk/by-label/..\x2fmy\x20dísk`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

// A partition's type goes into sfdisk's script, and a tag into a path.
func FuzzTextStaysText(f *testing.F) {
	for _, seed := range []string{"82", "8e00", "0657fd6d-a4ab-43c4-84e5-0933c84b4f4f", "83, bootable", "../a b"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		for _, table := range []string{MBR, GPT} {
			if code, ok := typeCode(table, text); ok && strings.ContainsFunc(code, isSpecial) {
				t.Errorf("the type %q passes", code)
			}
		}
		if link := devicePath("LABEL=" + text); strings.Count(link, "/") != 4 {
			t.Errorf("the label leads to %q", link)
		}
	})
}
