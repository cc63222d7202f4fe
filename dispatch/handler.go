package dispatch

import (
	"context"
	"fmt"
	"io/fs"
	"path"
	"slices"

	"github.com/textaragent/textar-agent/internal/files/layout"
	"github.com/textaragent/textar-agent/internal/host/proc"
	"github.com/textaragent/textar-agent/policy"
	"github.com/textaragent/textar-agent/textar"
)

// A Handler gives the entries of a MIME type their meaning.
//
// Plan validates the content and says what should happen. It must change
// nothing and run nothing: it is called for dry runs too, and the bundle may
// yet be refused. It is only ever given entries that the policy authorises.
//
// An error refuses the bundle. Build it with [Request.Malformed] or
// [Request.Refuse], and report several at once with [errors.Join]; any other
// error counts as a malformed entry. It must not quote the entry's values,
// which may be secret. One that wraps a fault of the system, such as EIO or
// EMFILE, fails the run instead.
//
// A later boot plans the same bundle again, in a root that has changed since. It
// passes over an error unless an action that is still due goes missing with it.
// So along with an error, return the effects of the parts that are in order.
type Handler interface {
	Plan(ctx context.Context, req *Request) (Effects, error)
}

// HandlerFunc makes a [Handler] of a function.
type HandlerFunc func(ctx context.Context, req *Request) (Effects, error)

// Plan calls f.
func (f HandlerFunc) Plan(ctx context.Context, req *Request) (Effects, error) { return f(ctx, req) }

// A Request asks a handler to plan one entry.
type Request struct {
	Entry *textar.Entry
	// MediaType is the entry's type in lower case, without its parameters.
	MediaType string
	// Params holds the type's parameters, by their names in lower case.
	Params map[string]string
	// Dir is the directory that an enclosing archive unpacks into, relative
	// to the root. It is "." for an entry of the bundle itself. A handler
	// that takes a destination resolves it under Dir.
	Dir string

	// Root is a read-only view of the target root as it is now. Links
	// resolve inside it. It implements [fs.StatFS], [fs.ReadDirFS] and
	// [fs.ReadLinkFS].
	Root fs.FS
	// Live is true when the root is that of the running system. Otherwise an
	// action must leave the host's name, services, mounts and power alone.
	Live bool
	// NoRoot is true when the bundle is only being checked, and Root is empty.
	// The handler then reports only what is wrong with the entry in itself.
	NoRoot bool
	// LaterBoot is true when an earlier boot has written the bundle's files, which are not written again.
	LaterBoot bool
	// Updating is true in an update, and in its rollback.
	Updating bool
	// Undone is true if the request is for pruning or for a rollback, and not for an entry.
	Undone bool
	// DefaultUser is the policy's handlers.default_user.
	DefaultUser string
	// Parts holds a request for each entry that this call plans, in bundle order.
	// The first is this one, and there are more only for a [Traits.Joint] type.
	// Within a stage the handler's actions keep their order, and each Command
	// keeps the place of its own entry among the bundle's others.
	Parts []*Request
	// Watched is the file that the entry writes, in a request to a watcher. It has
	// only its Path, Kind, Target, mode and, unless it is an edit, Content.
	Watched *File
	// Platform is what the policy believes of the platform.
	Platform policy.Platform

	origin  *origin
	found   *findings
	planned plannedRoot
	// whole holds all that has been planned. soFar is the same, except in a request
	// to a job or a watcher, which sees only the steps before its own.
	soFar, whole *soFar
	left         *budget
	policy       *policy.Policy
	hostname     func() string

	memory        func(name string) string
	memoryHasGaps bool
	// discreet says that not even a template's names may be quoted: the bundle is sealed,
	// or this is a boot, whose errors go to the console and the platform.
	discreet bool
}

// A plannedRoot is the root as it will be once the files so far are written.
type plannedRoot interface {
	ReadFile(name string) ([]byte, error)
	Executable(name string) bool
}

// soFar holds what the earlier entries have planned, for later handlers to ask about.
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

// A budget is what the policy's limits leave for unpacking.
type budget struct {
	bytes   int64
	entries int
}

// Malformed returns an error that says the entry is wrong in itself. The line
// is one of the entry's content, from 1, or 0 for the entry as a whole.
func (r *Request) Malformed(line int, format string, args ...any) error {
	return &entryError{r.origin, Position{Line: line}, true, fmt.Errorf(format, args...)}
}

// A Position is a place in an entry's content. Line and Column count from 1, and
// are 0 where they are not known.
type Position struct{ Line, Column int }

// MalformedAt is like [Request.Malformed], for a handler that knows the column too.
func (r *Request) MalformedAt(at Position, format string, args ...any) error {
	return &entryError{r.origin, at, true, fmt.Errorf(format, args...)}
}

// Refuse is like [Request.Malformed], for an entry that does not suit this root.
func (r *Request) Refuse(line int, format string, args ...any) error {
	return &entryError{r.origin, Position{Line: line}, false, fmt.Errorf(format, args...)}
}

// Warn adds a warning about a place in the entry to the plan.
func (r *Request) Warn(at Position, format string, args ...any) {
	r.found.addWarning(r.origin.note(at, fmt.Sprintf(format, args...)))
}

// PlatformHostname returns the name that the policy takes from the platform at
// this boot, perhaps with a domain, or "" if there is none.
func (r *Request) PlatformHostname() string {
	if r.hostname == nil {
		return ""
	}
	return r.hostname()
}

// Recall returns what an action on this machine last gave to [Runner.Remember] under a name,
// or "". An action may call it too. It is not complete at a boot that goes on from those
// of an agent which remembered nothing.
func (r *Request) Recall(name string) (value string, complete bool) {
	if r.memory == nil {
		return "", true
	}
	return r.memory(name), !r.memoryHasGaps
}

type entryError struct {
	origin    *origin
	at        Position
	malformed bool
	error
}

func (e *entryError) Unwrap() error { return e.error }

// Remaining returns what the policy's limits leave for unpacking.
func (r *Request) Remaining() (bytes int64, entries int) {
	return max(r.left.bytes, 0), max(r.left.entries, 0)
}

// Spend counts what the handler has unpacked toward the policy's limits. It
// returns an error, fit to be the handler's own, once they are passed.
func (r *Request) Spend(bytes int64, entries int) error {
	r.left.bytes -= bytes
	r.left.entries -= entries
	switch {
	case r.left.bytes < 0:
		return r.Malformed(0, "unpacked, the bundle is larger than the policy's limits.bundle_size; raise that if it is meant")
	case r.left.entries < 0:
		return r.Malformed(0, "unpacked, the bundle has more entries than the policy's limits.entries; raise that if it is meant")
	}
	return nil
}

// ReadFile returns a file as it will be once the plain entries and the files of
// earlier handlers are written. The name is relative to the root.
func (r *Request) ReadFile(name string) ([]byte, error) { return r.planned.ReadFile(name) }

// Planned returns the paths that match a pattern of [path.Match], among those
// that the plain entries and earlier handlers write or remove. They are sorted.
func (r *Request) Planned(pattern string) []string {
	var names []string
	for _, f := range r.soFar.files {
		if ok, _ := path.Match(pattern, f.Path); ok {
			names = append(names, f.Path)
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// BundleWrites reports whether the main transaction writes or removes a path, as far
// as it is planned. It is for a job, whose request may not show that transaction.
func (r *Request) BundleWrites(name string) bool {
	return slices.ContainsFunc(r.whole.files, func(f *layout.File) bool { return f.Path == name })
}

// Forecast is like [Request.ReadFile], with the [Action.Forecast] of earlier
// handlers applied. A file that cannot be read counts as empty.
func (r *Request) Forecast(name string) []byte {
	data, _ := r.ReadFile(name)
	return r.soFar.forecasts.apply(name, data)
}

// MayWrite reports whether the policy and the entry's signers allow a path, going
// by its name alone. It is for a file that the entry can do without.
func (r *Request) MayWrite(name string) bool {
	return r.origin.grant.Path(name) == nil && r.policy.CheckPath(name) == nil
}

// Sibling returns the entry of that name in the same bundle or archive, earlier
// or later, if it has the same media type. Otherwise it returns nil.
func (r *Request) Sibling(name string) *textar.Entry {
	if e := r.origin.siblings[name]; e != nil && e.Type.MediaType() == r.MediaType {
		return e
	}
	return nil
}

// LookPath finds a program as a [Command] that runs [InRoot] would, counting
// the same files as [Request.ReadFile], and returns its absolute path in the root.
func (r *Request) LookPath(program string) (string, bool) {
	return proc.LookPath(program, r.planned.Executable)
}

// Effects is what an entry comes to.
type Effects struct {
	// Files pass the same checks as plain entries, and join the main transaction.
	Files []File
	// Actions run in this order within their phase.
	Actions []Action
	// Nested entries are planned next, as if they stood in the bundle under
	// this entry's signatures. They nest 8 deep at most.
	Nested []Nested
	// Claims name the policy's jobs that the entry takes over.
	Claims Claims
	// Assets lists what the entry makes besides whole files, even if the root has it already.
	Assets []Asset
	// Warnings are shown with the plan.
	Warnings []string
	// Positions holds the place of each warning that has one, by its text.
	Positions map[string]Position
	// Afterwards, if set, plans the same entry again once all entries have been
	// planned. It is for what depends on files that a later entry may bring.
	// An Afterwards in its own effects is not called.
	Afterwards Handler
}

// Nested is a MIME or skip entry that a handler found inside its own.
type Nested struct {
	Entry *textar.Entry
	Dir   string // becomes [Request.Dir]
}
