package disk

import (
	"fmt"
	"path"
	"strconv"
	"strings"
)

const digits = "0123456789"

// IsName reports whether name can name a device: a path under /dev, a tag such
// as LABEL=data, or a scratch disk such as ephemeral0.
func IsName(name string) bool {
	return IsScratch(name) || strings.HasPrefix(path.Clean(devicePath(name)), "/dev/")
}

// IsScratch reports whether name is one of the cloud's scratch disks.
func IsScratch(name string) bool {
	_, ok := scratchIndex(name)
	return ok
}

func scratchIndex(name string) (int, bool) {
	rest, ok := strings.CutPrefix(name, "ephemeral")
	index, err := strconv.ParseUint(rest, 10, 8)
	return int(index), ok && err == nil
}

// IsKernelName reports whether name depends on the order in which the kernel
// finds the disks, as /dev/sdb does.
func IsKernelName(name string) bool {
	for _, prefix := range []string{"/dev/sd", "/dev/vd", "/dev/xvd", "/dev/hd", "/dev/nvme", "/dev/mmcblk"} {
		if strings.HasPrefix(name, prefix) {
			return path.Dir(name) == "/dev"
		}
	}
	return false
}

// devicePath turns a tag into the link that udev makes for it.
func devicePath(name string) string {
	tag, text, _ := strings.Cut(name, "=")
	switch tag {
	case "LABEL", "UUID", "PARTLABEL", "PARTUUID":
	default:
		return name
	}
	link := []byte("/dev/disk/by-" + strings.ToLower(tag) + "/")
	for _, b := range []byte(strings.Trim(text, `"`)) {
		if b < 0x80 && isSpecial(rune(b)) && !strings.ContainsRune("#+:=@", rune(b)) {
			link = fmt.Appendf(link, `\x%02x`, b)
		} else {
			link = append(link, b)
		}
	}
	return string(link)
}

// PartitionName returns the name that the kernel or udev gives to a partition of
// the disk, whether or not that exists yet. The number 0 stands for the disk itself.
func PartitionName(disk string, number int) string {
	switch {
	case number == 0:
		return disk
	case strings.HasPrefix(disk, "/dev/disk/"):
		disk += "-part"
	case strings.TrimRight(disk, digits) != disk:
		disk += "p"
	}
	return disk + strconv.Itoa(number)
}

// splitPartition is the reverse of PartitionName. It fails for any other name,
// so that an absent disk called data1 is never taken for a part of one called data.
func splitPartition(name string) (disk string, number int, ok bool) {
	stem := strings.TrimRight(name, digits)
	number, err := strconv.Atoi(name[len(stem):])
	if err != nil || number == 0 || path.Dir(name) != "/dev" && !strings.HasPrefix(name, "/dev/disk/") {
		return "", 0, false
	}
	for _, disk := range []string{strings.TrimSuffix(stem, "p"), strings.TrimSuffix(stem, "-part")} {
		if PartitionName(disk, number) == name {
			return disk, number, true
		}
	}
	return "", 0, false
}
