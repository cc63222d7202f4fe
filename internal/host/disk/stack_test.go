package disk

import (
	"testing"
)

func arrayMember(name, uuid string, change ...func(*device)) *device {
	d := whole(name, "")
	d.signatures = []Signature{{Type: "linux_raid_member", Usage: "raid", UUID: uuid}}
	d.array = arrayHeader{uuid: uuid, name: "data", level: 1, members: 2}
	for _, f := range change {
		f(d)
	}
	return d
}

func encrypted(name, uuid, subsystem string) *device {
	d := whole(name, "")
	d.signatures, d.volume = []Signature{{Type: "crypto_LUKS", Usage: "crypto", UUID: uuid}}, volumeHeader{uuid, subsystem}
	return d
}

func builtOn(name, words string, below ...string) *device {
	return with(whole(name, words), func(d *device) { d.below = below })
}

func TestDecideArraysAndVolumes(t *testing.T) {
	const sdb, sdc, create = "/dev/sdb", "/dev/sdc", "blank; make"
	mirror := Array{Name: "data", Level: 1, Members: []string{sdb, sdc}}
	vault := Volume{Name: "vault", Device: sdb, TPM: true}
	onMirror, inVault := Filesystem{Device: mirror.Output(), Type: "xfs"}, Filesystem{Device: vault.Output(), Type: "xfs"}
	disks := func(d ...*device) []*device { return d }
	unused := func(d *device) { d.array.unused, d.use = true, "part of /dev/md127" }
	finished, unfinished := record{UUID: "u"}, record{UUID: "u", Unfinished: true}

	for name, c := range map[string]struct {
		setup Setup
		disks []*device
		// record is that of the first step.
		record record
		want   []string
	}{
		"all of it on blank disks": {
			Setup{mirror, Volume{Name: "vault", Device: mirror.Output(), TPM: true}, inVault}, disks(whole("sdb", ""), whole("sdc", "")), record{},
			[]string{"are blank; make the RAID 1 array /dev/md/data", "is blank; make the LUKS volume /dev/mapper/vault (unlocked by the TPM)", "/dev/mapper/vault (10 GiB): is blank; make xfs"},
		},
		"a member with data":             {Setup{mirror}, disks(whole("sdb", ""), whole("sdc", "ext4")), record{}, []string{"!neither blank nor a member"}},
		"a member with unknown data":     {Setup{mirror}, disks(whole("sdb", "?"), arrayMember("sdc", "u")), record{}, []string{"!neither blank nor a member"}},
		"a member with a table":          {Setup{mirror}, disks(whole("sdb", ""), parted("sdc", GPT)), record{}, []string{"!neither blank nor a member"}},
		"a blank member in use":          {Setup{mirror}, disks(whole("sdb", ""), whole("sdc", "@mounted at /x")), record{}, []string{"!is in use"}},
		"a member under two names":       {Setup{Array{Name: "data", Level: 1, Members: []string{sdb, "/dev/disk/by-id/sdb"}}}, disks(whole("sdb", "")), record{}, []string{"!already taken"}},
		"one blank and one missing":      {Setup{mirror}, disks(whole("sdb", "")), record{}, []string{"not seen yet"}},
		"an array that is stopped":       {Setup{mirror, onMirror}, disks(arrayMember("sdb", "u"), arrayMember("sdc", "u")), record{}, []string{"keep", "not seen yet"}},
		"one member and one blank":       {Setup{mirror}, disks(whole("sdb", ""), arrayMember("sdc", "u")), record{}, []string{"keep the RAID 1 array /dev/md/data, which has 1 of its 2"}},
		"one member and one missing":     {Setup{mirror}, disks(arrayMember("sdc", "u")), record{}, []string{"has 1 of its 2"}},
		"halves of two arrays":           {Setup{mirror}, disks(arrayMember("sdb", "u"), arrayMember("sdc", "v")), record{}, []string{"!two arrays"}},
		"another level":                  {Setup{mirror}, disks(arrayMember("sdb", "u", func(d *device) { d.array.level = 0 })), record{}, []string{"!never reshaped"}},
		"another array's member":         {Setup{mirror}, disks(arrayMember("sdb", "u", func(d *device) { d.array.name = "other" })), record{}, []string{"!neither blank nor a member"}},
		"a copy of a member":             {Setup{mirror}, disks(arrayMember("sdb", "u"), arrayMember("sdc", "u"), arrayMember("sdd", "u")), record{}, []string{"!/dev/sdd belongs to an array"}},
		"the array's name is taken":      {Setup{mirror}, disks(whole("sdb", ""), whole("sdc", ""), builtOn("md/data", "", "/dev/sdx")), record{}, []string{"!/dev/sdx belongs to an array"}},
		"a known array, renamed":         {Setup{mirror}, disks(whole("sdb", ""), whole("sdc", ""), arrayMember("sdd", "u")), finished, []string{"keep"}},
		"a half-made array":              {Setup{mirror}, disks(arrayMember("sdb", "u", unused), whole("sdc", "")), unfinished, []string{create}},
		"a half-made array that has run": {Setup{mirror}, disks(arrayMember("sdb", "u"), whole("sdc", "")), unfinished, []string{"keep"}},
		"another's half-made array":      {Setup{mirror}, disks(arrayMember("sdb", "v", unused), whole("sdc", "")), unfinished, []string{"keep"}},
		"an array not yet made blank": {
			Setup{mirror, onMirror}, disks(arrayMember("sdb", "u"), arrayMember("sdc", "u"), builtOn("md/data", "?", sdb, sdc)), unfinished, []string{"keep", "not seen yet"},
		},
		"overwrite on a member": {
			Setup{mirror, Filesystem{Device: sdb, Type: "xfs", Overwrite: true}}, disks(arrayMember("sdb", "u"), arrayMember("sdc", "u")), record{}, []string{"keep", "!already taken"},
		},
		"overwrite on a renamed member": {
			Setup{mirror, Filesystem{Device: "/dev/sdd", Type: "xfs", Overwrite: true}}, disks(arrayMember("sdd", "u")), finished, []string{"keep", "!is a member of /dev/md/data"},
		},

		"a volume over a filesystem":    {Setup{vault}, disks(whole("sdb", "ext4")), record{}, []string{"!neither blank nor a LUKS2 volume"}},
		"a volume over unknown data":    {Setup{vault}, disks(whole("sdb", "?")), unfinished, []string{"!neither blank nor a LUKS2 volume"}},
		"a tiny volume":                 {Setup{vault}, disks(holding(sdb, "", 16*mib)), record{}, []string{"!too small"}},
		"a locked volume":               {Setup{vault, inVault}, disks(encrypted("sdb", "u", "")), record{}, []string{"keep", "not seen yet"}},
		"another volume of the agent's": {Setup{vault}, disks(encrypted("sdb", "u", subsystemPrefix+"other")), record{}, []string{`!holds the volume "other"`}},
		"a copy of the volume":          {Setup{vault}, disks(encrypted("sdb", "u", ""), encrypted("sdc", "u", "")), record{}, []string{"!same UUID as /dev/sdc"}},
		"the volume's name is taken":    {Setup{vault}, disks(whole("sdb", ""), builtOn("mapper/vault", "", sdc)), record{}, []string{"!another device's name"}},
		"a known volume, renamed":       {Setup{vault}, disks(whole("sdb", ""), encrypted("sdc", "u", "")), finished, []string{"keep"}},
		"a half-made volume":            {Setup{vault}, disks(encrypted("sdb", "u", unfinishedSubsystem)), unfinished, []string{create}},
		"half made by its header alone": {Setup{vault}, disks(encrypted("sdb", "u", unfinishedSubsystem)), record{}, []string{"keep"}},
		"half made by the memory alone": {Setup{vault}, disks(encrypted("sdb", "u", subsystemPrefix+"vault")), unfinished, []string{"keep"}},
		"another's half-made volume":    {Setup{vault}, disks(encrypted("sdb", "v", unfinishedSubsystem)), unfinished, []string{"keep"}},
		"a damaged filesystem in a volume": {
			Setup{vault, inVault}, disks(encrypted("sdb", "u", ""), builtOn("mapper/vault", "?", sdb)), record{}, []string{"keep", "!is not blank"},
		},
		"a table over the volume": {
			Setup{Table{Device: sdb, Layout: []Share{{Percent: 100}}, Overwrite: true}, Volume{Name: "vault", Device: "/dev/sdb1"}},
			disks(encrypted("sdb", "u", "")), record{}, []string{"!holds a LUKS volume, which the document wants", "!has no partition 1"},
		},
	} {
		t.Run(name, func(t *testing.T) {
			v := viewOf(c.setup, c.disks)
			v.records = map[string]record{c.setup[0].key(): c.record}
			wantDecisions(t, decide(c.setup, v), c.want...)
		})
	}
}
