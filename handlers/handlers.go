// Package handlers wires in the built-in handlers. Each of its subpackages
// handles one family of MIME types, and can also be registered alone.
package handlers

import (
	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig"
	"github.com/textaragent/textar-agent/handlers/metastore"
	"github.com/textaragent/textar-agent/handlers/networkconfig"
	"github.com/textaragent/textar-agent/handlers/script"
	"github.com/textaragent/textar-agent/handlers/unit"
	"github.com/textaragent/textar-agent/handlers/unpack"
)

// Builtin returns a new registry that holds every built-in handler.
func Builtin() *dispatch.Registry {
	r := &dispatch.Registry{}
	script.Register(r)
	cloudconfig.Register(r)
	unit.Register(r)
	unpack.Register(r)
	metastore.Register(r)
	networkconfig.Register(r)
	return r
}
