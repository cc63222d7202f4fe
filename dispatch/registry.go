package dispatch

import (
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/policy"
	"github.com/textaragent/textar-agent/textar"
)

// A Registry holds handlers by media type. The zero value is empty and ready.
type Registry struct {
	handlers map[string]Handler
	traits   map[string]Traits
}

// Traits say how the entries of a media type reach their handler.
type Traits struct {
	// Template says that an entry which starts with "## template: jinja" is rendered first.
	Template bool
	// Joint says that the entries are planned together, in one call with [Request.Parts].
	Joint bool
	// Container says that the handler may find [Nested] entries, and needs no
	// [Request.ReadFile] to do so. It is asked before the others, so that what it
	// finds can be among the parts of a Joint type.
	Container bool
}

// Declare gives a media type its traits, whichever handler it has or gets.
func (r *Registry) Declare(mediaType string, t Traits) {
	if r.traits == nil {
		r.traits = map[string]Traits{}
	}
	r.traits[textar.Type(mediaType).MediaType()] = t
}

// Register makes h the handler of a media type, such as "text/plain", or of a
// family, such as "text/*", in place of any earlier one. Case and parameters
// play no part. An exact type beats a family; between equals, a plugin of the
// policy's beats the registry.
func (r *Registry) Register(mediaType string, h Handler) {
	if r.handlers == nil {
		r.handlers = map[string]Handler{}
	}
	r.handlers[textar.Type(mediaType).MediaType()] = h
}

// lookup returns what deals with a media type: a plugin, a handler or neither.
func (r *Registry) lookup(plugins []policy.Plugin, mediaType string) (*policy.Plugin, Handler) {
	family, _, _ := strings.Cut(mediaType, "/")
	for _, pattern := range []string{mediaType, family + "/*", "*/*"} {
		for i := range plugins {
			if slices.Contains(plugins[i].Types, pattern) {
				return &plugins[i], nil
			}
		}
		if r != nil && r.handlers[pattern] != nil {
			return nil, r.handlers[pattern]
		}
	}
	return nil, nil
}
