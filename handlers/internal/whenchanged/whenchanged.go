// Package whenchanged reads the parameter by which a script or a unit follows some files.
package whenchanged

import (
	"strings"

	"github.com/bmatcuk/doublestar/v4"

	"github.com/textaragent/textar-agent/dispatch"
)

// Parameter is its name in an entry's type.
const Parameter = "when-changed"

// Glob returns the entry's [dispatch.Action.WhenChanged], which is empty if it has no such parameter.
func Glob(req *dispatch.Request) (string, error) {
	given, ok := req.Params[Parameter]
	glob := strings.TrimLeft(given, "/")
	if strings.HasSuffix(glob, "/") {
		glob += "**"
	}
	if ok && (glob == "" || !doublestar.ValidatePattern(glob)) {
		return "", req.Malformed(0, `when-changed is not a valid glob; write it as in when-changed="etc/nginx/**", and close each [ and {`)
	}
	return glob, nil
}
