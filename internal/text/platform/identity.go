package platform

import (
	"cmp"
	"strings"
)

// An Identity tells a machine from its clones. Either part may be unknown, and is then empty.
type Identity struct {
	// UUID is the DMI product UUID, in lower case.
	UUID string
	// MachineID is what /etc/machine-id holds.
	MachineID string
}

// Identify reads a machine's identity. The function read returns a file of the
// machine's root, or "" if it cannot.
func Identify(read func(name string) string) (id Identity) {
	const placeholder = "03000200-0400-0500-0006-000700080009" // many boards leave the factory with it
	uuid := strings.ToLower(strings.TrimSpace(read("sys/class/dmi/id/product_uuid")))
	if isUUID(uuid) && uuid != placeholder && strings.Trim(uuid, "0-") != "" && strings.Trim(uuid, "f-") != "" {
		id.UUID = uuid
	}
	// Before systemd has set it, the file is empty or says "uninitialized".
	if text := strings.TrimSpace(read("etc/machine-id")); isMachineID(text) {
		id.MachineID = text
	}
	return id
}

// OwnID is the instance id for a source that has none of its own. Its form tells
// which kind it is: a UUID has dashes and a machine id has none.
func (id Identity) OwnID() string { return cmp.Or(id.UUID, id.MachineID) }

// Is reports whether a recorded DMI UUID is known to be this machine's. New
// firmware may show the same UUID in the other byte order.
func (id Identity) Is(uuid string) bool {
	return id.UUID != "" && (uuid == id.UUID || uuid == SwapUUID(id.UUID))
}

// Changed reports whether current, an id just read, means another instance than
// recorded. It does not when the DMI UUID has only become readable or unreadable,
// so that the machine id took its place or gave way.
func (id Identity) Changed(recorded, current string) bool {
	if current == "" || current == recorded {
		return false
	}
	switch current {
	case id.MachineID:
		return recorded != "" && !isUUID(recorded)
	case id.UUID:
		if isMachineID(recorded) {
			return id.MachineID != "" && id.MachineID != recorded
		}
		return recorded != "" && !id.Is(recorded)
	}
	return true
}

func isMachineID(s string) bool { return len(s) == 32 && strings.Trim(s, "0123456789abcdef") == "" }

func isUUID(s string) bool {
	return len(s) == 36 && s[8] == '-' && s[13] == '-' && s[18] == '-' && s[23] == '-' &&
		isMachineID(strings.ReplaceAll(s, "-", ""))
}

// SwapUUID reverses the bytes of the first three groups, on whose order versions
// of SMBIOS disagree.
func SwapUUID(u string) string {
	if !isUUID(u) {
		return u
	}
	return u[6:8] + u[4:6] + u[2:4] + u[:2] + "-" + u[11:13] + u[9:11] + "-" + u[16:18] + u[14:16] + u[18:]
}
