package storage

import (
	"errors"
	"io/fs"
	"path"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
)

// KeepVolumeKeys is a pruner of files. It keeps the key of an encrypted volume, whose data would be lost with it.
func KeepVolumeKeys(req *dispatch.Request, a dispatch.Asset) (dispatch.Effects, error) {
	isKey := path.Dir(a.Name) == "etc/cryptsetup-keys.d"
	crypttab, _ := fs.ReadFile(req.Root, "etc/crypttab") // with none, no volume has a key
	for line := range strings.Lines(string(crypttab)) {
		fields := strings.Fields(line)
		isKey = isKey || len(fields) > 2 && path.Clean(fields[2]) == "/"+a.Name
	}
	if isKey {
		return dispatch.Effects{}, errors.New("it is the key of an encrypted volume")
	}
	return dispatch.Effects{}, nil
}
