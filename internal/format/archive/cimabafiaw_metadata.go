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

// cimaKinds has the kind for each file type. An item that gives none is a File.
var cimaKinds = map[string]Kind{"\x00": File, cimaExecutable: File, "\x02": Dir, "\x03": Symlink, "\xff": Special}

const cimaExecutable = "\x01"

func checkCimaArchiveMetadata(metadata string) error {
	if _, err := parseCimaMetadata(metadata, false); err != nil {
		return fmt.Errorf("in the archive's own metadata: %w", err)
	}
	return nil
}

// parseCimaMetadata checks the fields, and returns the file type.
func parseCimaMetadata(metadata string, ofItem bool) (fileType string, err error) {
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
			return "", errors.New("a metadata field runs past the end of the metadata")
		case tag < cimaTagFileType:
			return "", fmt.Errorf("metadata tag %d is invalid, or from a later version of the format", tag)
		case tag < previous:
			return "", errors.New("the metadata fields are not sorted by tag")
		case tag >= cimaTagIgnored:
		case !ofItem, tag > cimaTagNTFS:
			return "", fmt.Errorf("metadata tag %d is not allowed here", tag)
		case tag == previous:
			return "", fmt.Errorf("metadata tag %d is repeated", tag)
		case tag >= cimaTagPosix && previous == 0:
			return "", fmt.Errorf("metadata tag %d needs a file type", tag)
		case tag == cimaTagFileType:
			fileType = string(data)
			if _, known := cimaKinds[fileType]; !known {
				return "", errors.New("its file type is invalid")
			}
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
	m.Kind = cimaKinds[fileType]
	if fileType == cimaExecutable {
		m.Mode, m.HasMode = 0o755, true
	}
	return m.withBody(content)
}
