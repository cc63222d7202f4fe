package archive

import (
	"errors"
	"fmt"
)

// Metadata tags. Those below the first are invalid.
const (
	cimaTagFileType = 128
	cimaTagPosix    = 129
	cimaTagNTFS     = 130
	cimaTagIgnored  = 133 // from here up, allowed anywhere and of no effect
)

// File types.
const (
	cimaRegular    = 0
	cimaExecutable = 1
	cimaDirectory  = 2
	cimaSymlink    = 3
	cimaOther      = 255
)

func checkCimaArchiveMetadata(metadata string) error {
	if _, err := parseCimaMetadata(metadata, false); err != nil {
		return fmt.Errorf("in the archive's own metadata: %w", err)
	}
	return nil
}

// parseCimaMetadata checks the fields, and returns the file type.
func parseCimaMetadata(metadata string, ofItem bool) (fileType byte, err error) {
	const longBias = 32640
	var previous uint64
	for in := (cursor{rest: []byte(metadata)}); len(in.rest) > 0; {
		tag, size := in.littleEndian(1), in.littleEndian(1)
		if size >= 128 {
			size = (size<<8 | tag) - longBias
			tag = in.littleEndian(1)
		}
		data := in.take(size)
		switch {
		case in.err != nil:
			return 0, errors.New("a metadata field runs past the end of the metadata")
		case tag < cimaTagFileType:
			return 0, fmt.Errorf("metadata tag %d is invalid, or from a later version of the format", tag)
		case tag < previous:
			return 0, errors.New("the metadata fields are not sorted by tag")
		case tag >= cimaTagIgnored:
		case !ofItem, tag > cimaTagNTFS:
			return 0, fmt.Errorf("metadata tag %d is not allowed here", tag)
		case tag == previous:
			return 0, fmt.Errorf("metadata tag %d is repeated", tag)
		case tag >= cimaTagPosix && previous == 0:
			return 0, fmt.Errorf("metadata tag %d needs a file type", tag)
		case tag == cimaTagFileType:
			if len(data) != 1 || data[0] > cimaSymlink && data[0] != cimaOther {
				return 0, errors.New("its file type is invalid")
			}
			fileType = data[0]
		}
		previous = tag
	}
	return fileType, nil
}

func cimaMember(item cimaItem, content pieces) (Member, error) {
	m := Member{Name: item.name}
	fileType, err := parseCimaMetadata(item.metadata, true)
	if err != nil {
		return m, err
	}
	switch fileType {
	case cimaRegular:
		m.Content = content
	case cimaExecutable:
		m.Content, m.Mode, m.HasMode = content, 0o755, true
	case cimaDirectory:
		m.Kind = Dir
		if item.size > 0 {
			return m, errDirContent
		}
	case cimaSymlink:
		m.Kind, m.Target = Symlink, content.linkTarget()
	case cimaOther:
		m.Kind = Special
	}
	return m, nil
}
