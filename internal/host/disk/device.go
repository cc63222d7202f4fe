package disk

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

const mib = 1 << 20

// A Signature is something that wipefs recognises on a device.
type Signature struct {
	Type, Label, Usage, UUID string
	// Offset is where its magic number lies, in hexadecimal.
	Offset string
}

func (s Signature) isTable() bool { return strings.HasPrefix(s.Usage, "partition") }

// isMember reports whether the device belongs to an array, a volume group or an encrypted volume.
func (s Signature) isMember() bool { return s.Usage == "raid" || s.Usage == "crypto" }

func (s Signature) String() string {
	switch {
	case s.Type == "":
		return "a filesystem"
	case s.isTable():
		return "a partition table (" + s.Type + ")"
	case s.Label == "":
		return s.Type
	}
	return s.Type + " " + strconv.Quote(s.Label)
}

// A device is a whole disk or a partition, as it was found or as it will be.
type device struct {
	path string
	size int64 // in bytes, as are all sizes and offsets
	// use says how the system is using the device, if it is.
	use      string
	readOnly bool

	signatures []Signature
	// unknown is set if there is no signature, and yet there is data.
	unknown bool
	// mark is the device's entry in [Memory.Writing], if a step has begun to write it.
	mark string
	// unfinished is set if the device holds only what that step left. It then counts as blank.
	unfinished bool
	// id is what the hardware calls the whole disk, with its size. It is empty if that would not tell it from others.
	id string
	// array and volume hold what the header of an array's member or of an encrypted volume says.
	array  arrayHeader
	volume volumeHeader

	// These are for a whole disk.
	sector     int64
	scratch    bool     // the hardware says so
	below      []string // the devices that an array or a mapping is built on
	table      string
	partitions []*device

	// These are for a partition.
	number   int
	start    int64
	typeCode string
}

// useAsRoot is the use of the device that holds the root filesystem.
const useAsRoot = "mounted at /"

func (d *device) blank() bool {
	return len(d.signatures) == 0 && !d.unknown && d.table == "" && len(d.partitions) == 0
}

// become makes the device hold one signature and nothing else.
func (d *device) become(s Signature) {
	d.signatures, d.unknown, d.table, d.partitions = []Signature{s}, false, "", nil
}

// uuid returns the UUID of what the device holds, or "".
func (d *device) uuid() string {
	for _, s := range d.signatures {
		if s.UUID != "" && !s.isTable() {
			return s.UUID
		}
	}
	return ""
}

// all returns the device and its partitions.
func (d *device) all() []*device { return append([]*device{d}, d.partitions...) }

func (d *device) partition(number int) *device {
	for _, p := range d.partitions {
		if p.number == number {
			return p
		}
	}
	return nil
}

// find returns the device itself or its partition at that path, or nil.
func (d *device) find(path string) *device {
	for _, part := range d.all() {
		if part.path == path {
			return part
		}
	}
	return nil
}

func (d *device) holds(f Filesystem) bool { return slices.ContainsFunc(d.signatures, f.matches) }

// member returns the first of the devices that belongs to an array or a volume, or nil.
func member(devices ...*device) *device {
	for _, d := range devices {
		if slices.ContainsFunc(d.signatures, Signature.isMember) {
			return d
		}
	}
	return nil
}

// inUse returns the first of the device and its partitions that is in use, or nil.
func (d *device) inUse() *device {
	for _, part := range d.all() {
		if part.use != "" {
			return part
		}
	}
	return nil
}

func (d *device) clone() *device {
	c := *d
	c.partitions = nil
	for _, p := range d.partitions {
		c.partitions = append(c.partitions, p.clone())
	}
	return &c
}

// contents says what is on the device, for a plan or an error.
func (d *device) contents() string {
	var found []string
	for _, s := range d.signatures {
		if !s.isTable() || d.table == "" {
			found = append(found, s.String())
		}
	}
	if d.table != "" || len(d.partitions) > 0 {
		var parts []string
		for _, p := range d.partitions {
			parts = append(parts, fmt.Sprintf("%d: %s, %s", p.number, formatSize(p.size), p.contents()))
		}
		if parts == nil {
			parts = []string{"no partitions"}
		}
		found = append(found, fmt.Sprintf("%s [%s]", tableName(d.table), strings.Join(parts, "; ")))
	}
	switch {
	case found != nil:
		return strings.Join(found, " and ")
	case d.unknown:
		return "data of an unknown kind"
	}
	return "blank"
}

func tableName(table string) string {
	switch table {
	case MBR:
		return "MBR"
	case GPT:
		return "GPT"
	}
	return "partitions"
}

func formatSize(bytes int64) string {
	n, unit := float64(bytes)/mib, 0
	units := [...]string{"MiB", "GiB", "TiB"}
	for ; n >= 1024 && unit < len(units)-1; unit++ {
		n /= 1024
	}
	return strings.TrimSuffix(strconv.FormatFloat(n, 'f', 1, 64), ".0") + " " + units[unit]
}
