// Package disk grows, partitions, formats and mounts the disks of the running
// system, with that system's own tools.
//
// One rule holds throughout: create what is blank, keep what matches, and
// otherwise fail. Every step decides by what is on the disk, so it can be run
// again after a power cut.
//
// A [Setup] says what is wanted, and a [Machine] says what is there. The
// function decide compares the two without touching anything, and a [Job]
// carries out its steps. The package builds everywhere, so that a Setup can be
// validated on any system, but a Machine works only on Linux.
package disk

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// A Setup lists the partition tables and the filesystems that are wanted. Its
// steps are numbered from 0, with the tables first.
type Setup struct {
	Tables      []Table
	Filesystems []Filesystem
}

// The types of partition table, by sfdisk's names.
const (
	MBR = "dos"
	GPT = "gpt"
)

// A Table is the partition table wanted on a whole disk.
type Table struct {
	Device string
	// Type is MBR or GPT. If it is empty, MBR is used where it can hold the layout.
	Type string
	// Layout lists the partitions. If it is empty, the disk is to have no table.
	Layout []Share
	// AnyLayout makes every partitioned disk a match.
	AnyLayout bool
	// Overwrite allows a disk that does not match to be erased.
	Overwrite bool
}

// A Share is one partition of a layout. The last takes the rest of the disk.
type Share struct {
	Percent int
	// Type is an MBR code, one of sgdisk's codes or a GUID. Empty is Linux data.
	Type string
}

// These values of [Filesystem.Partition] stand in place of a number.
const (
	AnyPartition  = 0  // keep a filesystem of the type, whatever its label; else use a blank place
	AutoPartition = -1 // keep one of the type and the label; else use a blank place
	NoPartition   = -2 // use the device itself
)

// A Filesystem is a filesystem, or swap space, that is wanted on a device.
type Filesystem struct {
	Device    string
	Partition int
	// Type is blkid's name for it. It may be empty if there is a Command.
	Type  string
	Label string
	// Options are further arguments for mkfs.
	Options []string
	// Command, if set, is a shell line that is run in place of mkfs.
	Command string
	// Overwrite allows whatever does not match to be erased.
	Overwrite bool
	// Replace names one type of filesystem that may be erased.
	Replace string
}

// maxPartitions is the number of entries in an ordinary GPT.
const maxPartitions = 128

// Validate reports what is wrong with the table on any disk.
func (t Table) Validate() error {
	if t.Type == MBR && len(t.Layout) > 4 {
		return errors.New("an MBR holds 4 partitions at most; use table_type: gpt")
	}
	if len(t.Layout) > maxPartitions {
		return fmt.Errorf("a GPT holds %d partitions at most", maxPartitions)
	}
	total := 0
	for _, share := range t.Layout {
		if share.Percent < 1 {
			return errors.New("each partition needs at least 1 percent of the disk")
		}
		total += share.Percent
		if _, ok := typeCode(t.typeFor(0), share.Type); !ok {
			return errors.New("a partition's type does not suit the table; use a code such as 82 or 83, or a GUID with table_type: gpt")
		}
	}
	if total > 100 {
		return fmt.Errorf("the percentages add up to %d, which is over 100", total)
	}
	return nil
}

// Program returns the program that writes the table.
func (Table) Program() string { return "sfdisk" }

// mbrSectors is the number of sectors that an MBR can address.
const mbrSectors = 1<<32 - 1

// typeFor returns the type of table to write on a disk of so many sectors.
func (t Table) typeFor(sectors int64) string {
	switch {
	case t.Type != "":
		return t.Type
	case sectors > mbrSectors || len(t.Layout) > 4:
		return GPT
	}
	return MBR
}

// partitionTypes pairs the common MBR codes with their GUIDs.
var partitionTypes = [...]struct{ mbr, gpt string }{
	{"83", "0FC63DAF-8483-4772-8E79-3D69D8477DE4"}, // Linux data
	{"82", "0657FD6D-A4AB-43C4-84E5-0933C84B4F4F"}, // Linux swap
	{"8e", "E6D6D379-F507-44C2-A23C-238F2A3DF928"}, // LVM
	{"fd", "A19D880F-05FC-4D3B-A006-743F0F84911E"}, // Linux RAID
	{"ef", "C12A7328-F81F-11D2-BA4B-00A0C93EC93B"}, // EFI system
	{"7", "EBD0A0A2-B9E5-4433-87C0-68B6B72699C7"},  // Microsoft data
}

// typeCode spells a partition type as sfdisk does for that type of table.
func typeCode(table, code string) (string, bool) {
	if code == "" {
		code = "83"
	}
	if isGUID(code) {
		return strings.ToUpper(code), table == GPT
	}
	if len(code) == 4 { // sgdisk writes 83 as 8300
		code = strings.TrimSuffix(code, "00")
	}
	code = strings.TrimLeft(strings.ToLower(code), "0")
	if table != GPT {
		extended := code == "5" || code == "f" || code == "85"
		return code, code != "" && len(code) <= 2 && isHex(code) && !extended && code != "ee"
	}
	for _, known := range partitionTypes {
		if known.mbr == code {
			return known.gpt, true
		}
	}
	return "", false
}

func isHex(s string) bool { return strings.Trim(s, "0123456789abcdefABCDEF") == "" }

func isGUID(s string) bool {
	return slices.EqualFunc(strings.Split(s, "-"), []int{8, 4, 4, 4, 12}, func(group string, length int) bool {
		return len(group) == length && isHex(group)
	})
}

// A labelRule has the option of mkfs that sets the label, and the most bytes that the label may have.
type labelRule struct {
	option string
	most   int
}

// labelRule is zero for a type of filesystem that is not known here.
func (f Filesystem) labelRule() labelRule {
	return map[string]labelRule{
		"ext2": {"-L", 16}, "ext3": {"-L", 16}, "ext4": {"-L", 16}, "xfs": {"-L", 12}, "btrfs": {"-L", 255},
		"swap": {"-L", 15}, "vfat": {"-n", 11}, "exfat": {"-L", 11}, "ntfs": {"-L", 128}, "f2fs": {"-l", 255},
	}[f.Type]
}

// Validate reports what is wrong with the filesystem on any device.
func (f Filesystem) Validate() error {
	most := f.labelRule().most
	switch {
	case f.Type == "" && f.Command == "":
		return errors.New("needs a filesystem, such as ext4")
	case f.Partition > maxPartitions:
		return fmt.Errorf("a disk has %d partitions at most", maxPartitions)
	case f.Label == "":
	case f.Label != strings.TrimSpace(f.Label):
		return errors.New("the label starts or ends with a blank, which would be lost")
	case most > 0 && len(f.Label) > most:
		// mkfs would cut it short, and the result would never match again.
		return fmt.Errorf("the label has %d bytes, and %s holds %d at most", len(f.Label), f.Type, most)
	case f.Command != "" && strings.ContainsFunc(f.Label, isSpecial):
		return errors.New("with cmd the label goes into a shell line, so use only letters, digits and . _ -")
	case f.Command == "" && most == 0:
		return errors.New("the agent cannot label this type of filesystem; use cmd")
	}
	return nil
}

// isSpecial reports whether a shell could take the character for more than text.
func isSpecial(r rune) bool {
	return (r < 'a' || r > 'z') && (r < 'A' || r > 'Z') && (r < '0' || r > '9') && !strings.ContainsRune("._-", r)
}

// Program returns the program that makes the filesystem.
func (f Filesystem) Program() string {
	switch {
	case f.Command != "":
		return "sh"
	case f.Type == "swap":
		return "mkswap"
	}
	return "mkfs." + f.Type
}

// command returns the command that makes the filesystem on a blank device. It
// holds no option that forces, so mkfs's own refusals remain as a second guard.
func (f Filesystem) command(device string) []string {
	if f.Command != "" {
		fill := strings.NewReplacer("%(device)s", device, "%(label)s", f.Label, "%(filesystem)s", f.Type, "%%", "%")
		return []string{"sh", "-c", fill.Replace(f.Command)}
	}
	args := []string{f.Program()}
	switch f.Type {
	case "vfat":
		args = append(args, "-I") // allows a disk with no partitions
	case "ntfs":
		args = append(args, "--quick")
	}
	if f.Label != "" {
		args = append(args, f.labelRule().option, f.Label)
	}
	return append(append(args, f.Options...), device)
}

// matches reports whether a signature has the filesystem's type and label, as
// far as those are given.
func (f Filesystem) matches(s Signature) bool {
	sameLabel := f.Label == "" || s.Label == f.Label || s.Type == "vfat" && strings.EqualFold(s.Label, f.Label)
	return sameLabel && (s.Type == f.Type || f.Type == "" && !s.isTable())
}
