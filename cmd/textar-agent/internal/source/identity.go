//go:build linux

package source

import (
	"cmp"
	"errors"
	"strings"
	"unicode"
	"unicode/utf8"
)

// UUID returns the machine's DMI product UUID in lower case, or "" when it has
// none or only a firmware's placeholder.
func (m *Machine) UUID() string {
	uuid := strings.ToLower(m.dmi("product_uuid"))
	const placeholder = "03000200-0400-0500-0006-000700080009"
	if !isUUID(uuid) || uuid == placeholder || strings.Trim(uuid, "0-") == "" || strings.Trim(uuid, "f-") == "" {
		return ""
	}
	return uuid
}

func (m *Machine) machineID() string {
	// Before systemd has set it, the file is empty or says "uninitialized".
	if id := m.text("/etc/machine-id"); isMachineID(id) {
		return id
	}
	return ""
}

// ownID is the instance id for a source that has none of its own. Its form tells
// which kind it is: a UUID has dashes and a machine id has none.
func (m *Machine) ownID() string { return cmp.Or(m.UUID(), m.machineID()) }

// Changed reports whether current, an id just read, means another instance than
// recorded. It does not when the DMI UUID has only become readable or unreadable,
// so that the machine id took its place or gave way, or when new firmware shows
// the same UUID in the other byte order.
func (m *Machine) Changed(recorded, current string) bool {
	if current == "" || current == recorded {
		return false
	}
	machineID := m.machineID()
	switch current {
	case machineID:
		return recorded != "" && !isUUID(recorded)
	case m.UUID():
		if isMachineID(recorded) {
			return machineID != "" && machineID != recorded
		}
		return recorded != "" && recorded != swapUUID(current)
	}
	return true
}

func isHex(s string) bool { return strings.Trim(s, "0123456789abcdef") == "" }

func isMachineID(s string) bool { return len(s) == 32 && isHex(s) }

func isUUID(s string) bool {
	return len(s) == 36 && s[8] == '-' && s[13] == '-' && s[18] == '-' && s[23] == '-' &&
		isMachineID(strings.ReplaceAll(s, "-", ""))
}

// swapUUID reverses the bytes of the first three groups, on whose order versions
// of SMBIOS disagree.
func swapUUID(u string) string {
	if !isUUID(u) {
		return u
	}
	return u[6:8] + u[4:6] + u[2:4] + u[:2] + "-" + u[11:13] + u[9:11] + "-" + u[16:18] + u[14:16] + u[18:]
}

// cleanID checks an id that came from outside. It goes into logs and the
// environment of scripts, and an error page must not pass for a new instance.
func cleanID(id string) (string, error) {
	id = strings.TrimSpace(id)
	odd := func(r rune) bool { return !unicode.IsPrint(r) || r == '<' }
	switch {
	case id == "":
		return "", errors.New("the instance id is empty")
	case len(id) > 255 || !utf8.ValidString(id) || strings.ContainsFunc(id, odd):
		return "", errors.New("the instance id is not one line of plain text of at most 255 bytes")
	}
	return id, nil
}
