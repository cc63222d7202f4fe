package testsign

import (
	"encoding/binary"
	"slices"
)

// NestedOpenPGP returns an OpenPGP signature packet with 60 kB of signatures
// embedded in one another, which costs the library hundreds of megabytes to parse.
func NestedOpenPGP() string {
	var body []byte
	for len(body) < 60_000 {
		subpacket := slices.Concat([]byte{255}, binary.BigEndian.AppendUint32(nil, uint32(len(body)+1)), []byte{32}, body)
		body = slices.Concat([]byte{4, 0, 22, 8}, binary.BigEndian.AppendUint16(nil, uint16(len(subpacket))), subpacket)
	}
	return string(slices.Concat([]byte{0xC2, 255}, binary.BigEndian.AppendUint32(nil, uint32(len(body))), body))
}
