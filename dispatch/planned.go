package dispatch

import (
	"github.com/textaragent/textar-agent/internal/files/layout"
)

// soFar is what the entries so far have come to, for later handlers to ask about.
type soFar struct {
	// files are those of the main transaction.
	files     []*layout.File
	forecasts forecasts
}

// forecasts holds the edits of [Action.Forecast] by their path, in order.
type forecasts map[string][]func([]byte) ([]byte, error)

func (f forecasts) add(files []File) {
	for _, file := range files {
		if file.Edit != nil {
			f[file.Path] = append(f[file.Path], file.Edit)
		}
	}
}

// apply returns what is expected to become of a file. An edit that fails is passed over.
func (f forecasts) apply(name string, data []byte) []byte {
	for _, edit := range f[name] {
		if edited, err := edit(data); err == nil {
			data = edited
		}
	}
	return data
}
