package dispatch

import (
	"errors"

	"github.com/textaragent/textar-agent/internal/host/network"
)

func (r *router) noteNetworkFile(o *origin) {
	if network.ReaderOf(o.entry.Name) != "" {
		r.networkFiles = append(r.networkFiles, o)
	}
}

// checkNetworkConfig refuses a second network-config. Each describes the whole
// network, so it would undo the first, and its handler cannot see that.
func (r *router) checkNetworkConfig(o *origin) {
	if o.entry.Type.MediaType() != network.MediaType {
		return
	}
	if r.hasNetworkConfig {
		r.handlerErrors.fail(o, 0, true, errors.New("a bundle can have only one entry of this type, as each describes the whole network; merge them"))
	}
	r.hasNetworkConfig = true
}
