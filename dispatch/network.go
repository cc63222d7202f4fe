package dispatch

import (
	"github.com/textaragent/textar-agent/internal/host/network"
)

func (r *router) noteNetworkFile(o *origin) {
	if network.ReaderOf(o.entry.Name) != "" {
		r.networkFiles = append(r.networkFiles, o)
	}
}
