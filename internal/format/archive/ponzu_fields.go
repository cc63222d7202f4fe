package archive

import (
	"errors"
	"fmt"
	"strconv"

	"github.com/fxamacker/cbor/v2"

	"github.com/textaragent/textar-agent/internal/text/unixmode"
)

// ponzuFields is what the CBOR of a member's record says.
type ponzuFields struct {
	Member
	link           string
	compression    uint64
	hasUnsupported bool // it has attributes that a Member cannot hold
}

// A cborMap is a record's fields. The specification's keys are integers and
// its author's writer spells them as text, so both are read as text.
type cborMap struct {
	mode   cbor.DecMode
	values map[cborKey]cbor.RawMessage
	err    error
}

// A cborKey is text or an integer.
type cborKey string

func (k *cborKey) UnmarshalCBOR(data []byte) error {
	var n int64
	if cbor.Unmarshal(data, &n) == nil {
		*k = cborKey(strconv.FormatInt(n, 10))
		return nil
	}
	return cbor.Unmarshal(data, (*string)(k))
}

func decodeCBORMap(data []byte) *cborMap {
	m := &cborMap{}
	m.mode, m.err = cbor.DecOptions{DupMapKey: cbor.DupMapKeyEnforcedAPF, ByteStringToString: cbor.ByteStringToStringAllowed}.DecMode()
	if m.err != nil {
		return m
	}
	// The library's errors may quote values, so none is passed on.
	if _, err := m.mode.UnmarshalFirst(data, &m.values); err != nil {
		m.err = errors.New("the fields of a Ponzu record are damaged")
	}
	return m
}

// cborField decodes a field into dst, and says whether it was there.
func cborField[T any](m *cborMap, key cborKey, name string, dst *T) bool {
	const null = "\xf6"
	raw, ok := m.values[key]
	if !ok || string(raw) == null {
		return false
	}
	if m.mode.Unmarshal(raw, dst) != nil && m.err == nil {
		m.err = fmt.Errorf("the field %s has the wrong type", name)
	}
	return true
}

func decodePonzuStart(data []byte) (version uint64, prefix string, err error) {
	m := decodeCBORMap(data)
	cborField(m, "0", "version", &version)
	cborField(m, "2", "prefix", &prefix)
	return version, prefix, m.err
}

func decodePonzuFile(data []byte) (f ponzuFields, err error) {
	m := decodeCBORMap(data)
	var mode uint32
	var system map[cborKey]cbor.RawMessage
	cborField(m, "0", "name", &f.Name)
	f.HasMode = cborField(m, "1", "mode", &mode)
	f.Mode = unixmode.FileMode(mode)
	cborField(m, "2", "owner", &f.Owner)
	cborField(m, "3", "group", &f.Group)
	cborField(m, "4", "mTime", &f.ModTime)
	cborField(m, "5", "compressionType", &f.compression)
	cborField(m, "6", "osMetadata", &system)
	cborField(m, "-1", "linkTarget", &f.link)

	m.values = system
	cborField(m, "xattr", "xattr", &f.Xattrs)
	for _, key := range []cborKey{"selinux_label", "selinux_context", "caps", "sddlString"} {
		f.hasUnsupported = f.hasUnsupported || system[key] != nil
	}
	return f, m.err
}
