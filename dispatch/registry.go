package dispatch

import (
	"cmp"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/policy"
	"github.com/textaragent/textar-agent/textar"
)

// A Registry holds handlers by media type. The zero value is empty and ready.
type Registry struct {
	handlers map[string]Handler
	traits   map[string]Traits
	watchers []watcher
	pruners  map[string]Pruner
	helpers  map[string]func(instanceID string) []byte
}

func (r *Registry) orEmpty() *Registry { return cmp.Or(r, &Registry{}) }

type watcher struct {
	name    string
	matches func(path string) bool
	handler Handler
}

// Watch has h plan what follows from some files, whichever entries write them. If
// paths of the main transaction match, h is asked once, after all entries and jobs.
// [Request.Parts] then has a request for each such file, with [Request.Watched] set.
// A watcher takes the place of an earlier one of the same name.
func (r *Registry) Watch(name string, matches func(path string) bool, h Handler) {
	r.watchers = append(slices.DeleteFunc(r.watchers, func(w watcher) bool { return w.name == name }), watcher{name, matches, h})
}

// Provide puts a program on the PATH of a bundle's scripts, if the bundle names it.
// The function returns the program's text.
func (r *Registry) Provide(name string, program func(instanceID string) []byte) {
	if r.helpers == nil {
		r.helpers = map[string]func(string) []byte{}
	}
	r.helpers[name] = program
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
