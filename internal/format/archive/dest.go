package archive

import (
	"errors"
	"fmt"
	"path"
	"strings"
)

// Dest resolves the value of a dest= parameter under dir, whether it is
// written as absolute or not. Dir and the result are in the form of
// [io/fs.ValidPath].
func Dest(dir, value string) (string, error) {
	if value == "" {
		return "", errors.New("the parameter dest is empty; give a directory, or leave it out")
	}
	dest, err := cleanName("./"+strings.TrimLeft(value, "/"), 0)
	if err != nil {
		return "", fmt.Errorf("the parameter dest %w", err)
	}
	return path.Join(dir, dest), nil
}
