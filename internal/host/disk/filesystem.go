package disk

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
)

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

func (f Filesystem) signature() Signature { return Signature{Type: f.Type, Label: f.Label} }

func (f Filesystem) String() string { return f.signature().String() }

// Devices implements [Step].
func (f Filesystem) Devices() []string { return []string{f.Device} }

// Output implements [Step].
func (Filesystem) Output() string { return "" }

// Programs implements [Step].
func (f Filesystem) Programs() []string { return []string{f.program()} }

func (f Filesystem) key() string {
	return fmt.Sprintf("filesystem %s %d %s %q %t %s", f.Device, f.Partition, f.Type, f.Label, f.Overwrite, f.Replace)
}

func (f Filesystem) overwrites() bool { return f.Overwrite || f.Replace != "" }

func (Filesystem) start(context.Context, *Job, string) error { return nil }

func (f Filesystem) program() string {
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
func (f Filesystem) command(device string, discard bool) []string {
	if f.Command != "" {
		fill := strings.NewReplacer("%(device)s", device, "%(label)s", f.Label, "%(filesystem)s", f.Type, "%%", "%")
		return []string{"sh", "-c", fill.Replace(f.Command)}
	}
	args := []string{f.program()}
	switch f.Type {
	case "vfat":
		args = append(args, "-I") // allows a disk with no partitions
	case "ntfs":
		args = append(args, "--quick")
	}
	if !discard {
		args = append(args, map[string][]string{
			"ext2": {"-E", "nodiscard"}, "ext3": {"-E", "nodiscard"}, "ext4": {"-E", "nodiscard"}, "xfs": {"-K"}, "btrfs": {"-K"},
		}[f.Type]...)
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

func (f Filesystem) write(ctx context.Context, j *Job, d Decision) error {
	_, dev := j.device(d.targets[0])
	if err := j.m.erase(ctx, dev); err != nil {
		return err
	}
	if f.Label == "" && f.Command == "" && f.Device == "ephemeral0" && dev.number <= 1 && f.labelRule().option != "" {
		f.Label = f.Device // on OpenStack, the disk is known by nothing else
	}
	node, err := os.Open(j.m.path(dev.path))
	if err != nil {
		return err
	}
	defer node.Close()
	// A device with no id is known by a token, which discarding its blocks would erase.
	if err := j.m.run(ctx, f.command(j.m.path(dev.path), dev.id != "")...); err != nil {
		return err
	}
	return node.Sync()
}
