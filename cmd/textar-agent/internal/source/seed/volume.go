//go:build linux

package seed

import (
	"bytes"
	"encoding/binary"
	"io"
	"math/bits"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/internal/text/savedtext"
)

// volume is a filesystem as its first sectors describe it. It can have two
// labels, since tools differ in which of its two places they write.
type volume struct {
	Type   string
	labels []string
}

func (v volume) is(label string) bool {
	return slices.ContainsFunc(v.labels, func(l string) bool { return strings.EqualFold(l, label) })
}

// readVolume returns the zero volume for anything but ISO 9660 and FAT.
func readVolume(r io.ReaderAt) volume {
	if labels := isoLabels(r); labels != nil {
		return volume{"iso9660", labels}
	}
	if labels := fatLabels(r); labels != nil {
		return volume{"vfat", labels}
	}
	return volume{}
}

// readAt returns nil unless it could read all n bytes.
func readAt(r io.ReaderAt, offset int64, n int) []byte {
	buf := make([]byte, n)
	if got, _ := r.ReadAt(buf, offset); got < n {
		return nil
	}
	return buf
}

func trimLabel(b []byte) string { return string(bytes.TrimRight(b, " \x00")) }

// isoLabels reads the volume descriptors, which start at sector 16 (ECMA-119).
func isoLabels(r io.ReaderAt) (labels []string) {
	const sector, primary, supplementary, terminator = 2048, 1, 2, 255
	for n := int64(16); n < 32; n++ {
		d := readAt(r, n*sector, 72)
		if d == nil || string(d[1:6]) != "CD001" || d[0] == terminator {
			break
		}
		switch d[0] {
		case primary:
			labels = append(labels, trimLabel(d[40:]))
		case supplementary: // Joliet, in big-endian UCS-2
			labels = append(labels, trimLabel(savedtext.UTF8(append([]byte{0xfe, 0xff}, d[40:]...))))
		}
	}
	return labels
}

const (
	fatEntry = 32
	// fatMaxDir is the most that a FAT directory can hold.
	fatMaxDir = 65536 * fatEntry
)

// fatLabels reads the label in the root directory and that in the boot sector.
func fatLabels(r io.ReaderAt) []string {
	b := readAt(r, 0, 512)
	if b == nil {
		return nil
	}
	u16 := func(at int) int64 { return int64(binary.LittleEndian.Uint16(b[at:])) }
	u32 := func(at int) int64 { return int64(binary.LittleEndian.Uint32(b[at:])) }
	sector, perCluster, reserved, fats, media := u16(11), b[13], u16(14), int64(b[16]), b[21]
	if sector < 512 || sector > 4096 || sector&(sector-1) != 0 || bits.OnesCount8(perCluster) != 1 ||
		reserved == 0 || fats == 0 || media < 0xf8 && media != 0xf0 {
		return nil
	}

	var label string
	extended := b[38:] // the signature, a serial number and the label
	if perFAT := u16(22); perFAT != 0 {
		label, _ = dirLabel(readAt(r, (reserved+fats*perFAT)*sector, int(u16(17))*fatEntry))
	} else {
		extended = b[66:]
		label = fat32Label(r, reserved*sector, (reserved+fats*u32(36))*sector, int64(perCluster)*sector, u32(44))
	}
	labels := []string{label}
	if extended[0] == 0x29 {
		labels = append(labels, trimLabel(extended[5:16]))
	}
	return labels
}

// fat32Label follows the root directory's chain of clusters.
func fat32Label(r io.ReaderAt, table, data, clusterSize, cluster int64) string {
	const firstCluster, badCluster = 2, 0x0ffffff7
	for read := int64(0); read < fatMaxDir && cluster >= firstCluster && cluster < badCluster; read += clusterSize {
		label, more := dirLabel(readAt(r, data+(cluster-firstCluster)*clusterSize, int(clusterSize)))
		if !more {
			return label
		}
		next := readAt(r, table+4*cluster, 4)
		if next == nil {
			break
		}
		cluster = int64(binary.LittleEndian.Uint32(next) & 0x0fffffff)
	}
	return ""
}

// dirLabel looks through directory entries, and says whether to read on.
func dirLabel(dir []byte) (label string, more bool) {
	const deleted, volumeID, directory, longName = 0xe5, 0x08, 0x10, 0x0f
	for entry := range slices.Chunk(dir, fatEntry) {
		attr := entry[11] & 0x3f
		switch {
		case entry[0] == 0:
			return "", false
		case entry[0] != deleted && attr != longName && attr&(volumeID|directory) == volumeID:
			return trimLabel(entry[:11]), false
		}
	}
	return "", len(dir) > 0
}

// isUDF looks for UDF's mark among the descriptors that start at sector 16 (ECMA-167).
func isUDF(r io.ReaderAt) bool {
	for n := int64(16); n < 32; n++ {
		if d := readAt(r, n*2048, 6); d != nil && (string(d[1:]) == "NSR02" || string(d[1:]) == "NSR03") {
			return true
		}
	}
	return false
}
