package disk

import (
	"slices"
	"strings"
)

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
