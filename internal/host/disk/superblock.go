package disk

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"os"
)

// The sizes that are read here tell whether there is anything to gain, without
// starting a process. Only the filesystem's own tool ever changes it.

func (m *Machine) readAt(b block, offset int64, length int) ([]byte, error) {
	f, err := os.Open(m.path(b.path()))
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data := make([]byte, length)
	_, err = f.ReadAt(data, offset)
	return data, err
}

// filesystemSize returns how much of the device the filesystem covers, and the
// command that makes it cover all. The command is nil for a type that cannot grow.
func (m *Machine) filesystemSize(b block, mount MountInfo) (size int64, grow []string, err error) {
	le, be := binary.LittleEndian, binary.BigEndian
	switch mount.Type {
	case "ext3", "ext4":
		super, err := m.readAt(b, 1024, 1024)
		if err != nil {
			return 0, nil, err
		}
		const blocksLow, logBlockSize, features, blocksHigh, feature64Bit = 0x4, 0x18, 0x60, 0x150, 0x80
		blocks := int64(le.Uint32(super[blocksLow:]))
		if le.Uint32(super[features:])&feature64Bit != 0 {
			blocks |= int64(le.Uint32(super[blocksHigh:])) << 32
		}
		return blocks * 1024 << le.Uint32(super[logBlockSize:]), []string{"resize2fs", m.path(b.path())}, nil
	case "xfs":
		super, err := m.readAt(b, 0, 16)
		if err != nil {
			return 0, nil, err
		}
		const blockSize, blocks = 4, 8
		size := int64(be.Uint32(super[blockSize:])) * int64(be.Uint64(super[blocks:]))
		// XFS writes its superblock long after it has grown, so the kernel knows better.
		return max(size, xfsSize(m.path(mount.Dir))), []string{"xfs_growfs", "-d", mount.Dir}, nil
	case "btrfs":
		item, err := m.readAt(b, btrfsSuperblock+btrfsDeviceItem, 16)
		if err != nil {
			return 0, nil, err
		}
		id, size := le.Uint64(item), int64(le.Uint64(item[8:]))
		return size, []string{"btrfs", "filesystem", "resize", fmt.Sprintf("%d:max", id), mount.Dir}, nil
	}
	return 0, nil, nil
}

// Btrfs's superblock holds the filesystem's UUID, and an item that starts with the device's number and size.
const btrfsSuperblock, btrfsUUID, btrfsDeviceItem = 0x10000, 0x20, 0xc9

// areBtrfsSiblings reports whether two devices are different parts of one btrfs, and not copies of each other.
func (m *Machine) areBtrfsSiblings(a, b block) bool {
	same := func(offset int64, length int) bool {
		first, _ := m.readAt(a, btrfsSuperblock+offset, length)
		second, _ := m.readAt(b, btrfsSuperblock+offset, length)
		return bytes.Equal(first, second)
	}
	return same(btrfsUUID, 16) && !same(btrfsDeviceItem, 8)
}

// physicalVolumeSize returns the size in LVM's label, or 0 if b has none.
func (m *Machine) physicalVolumeSize(b block) int64 {
	const secondSector, size = 512, 64
	label, err := m.readAt(b, secondSector, size+8)
	if err != nil || string(label[:8]) != "LABELONE" {
		return 0
	}
	return int64(binary.LittleEndian.Uint64(label[size:]))
}
