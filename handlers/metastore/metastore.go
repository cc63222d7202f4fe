// Package metastore handles text/x-metastore entries: the files in which
// metastore(1) records what git does not, in the binary version 0 or the text
// version 1.
//
// Each record gives one path its owner, group, mode, modification time and
// extended attributes. The paths lie under the parameter dest:
//
//	text/x-metastore; dest=/srv/site
//
// A path may come from the same bundle or be in the root already. Nothing is
// created, and a path that is missing or of another type refuses the bundle.
package metastore

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/format/archive"
)

const maxProblems = 20

// Register adds the handler for text/x-metastore to r.
func Register(r *dispatch.Registry) {
	r.Register("text/x-metastore", dispatch.HandlerFunc(plan))
}

func plan(_ context.Context, req *dispatch.Request) (effects dispatch.Effects, err error) {
	dest, err := destination(req)
	if err != nil {
		return effects, req.Malformed(0, "%v", err)
	}
	records, err := readRecords(req.Entry.Bytes())
	if err != nil {
		return effects, req.Malformed(1, "%v", err)
	}
	var problems []error
	seen := map[string]bool{}
	for f, err := range records {
		if err := req.Spend(0, 1); err != nil {
			return effects, err
		}
		written, number := f.Path, f.Line
		if err == nil {
			f.Path, err = locate(req.Dir, dest, written)
		}
		if err == nil && seen[f.Path] {
			err = errors.New("an earlier record has the same path; remove one")
		}
		switch {
		case err != nil && len(problems) == maxProblems:
			return effects, errors.Join(append(problems, req.Malformed(number, "there are more problems from here on"))...)
		case err != nil && written != "":
			problems = append(problems, req.Malformed(number, "path %.256q: %v", written, err))
		case err != nil:
			problems = append(problems, req.Malformed(number, "%v", err))
		case f.Path == ".":
			effects.Warnings = append(effects.Warnings, "the record for the root directory itself is ignored")
		default:
			effects.Files = append(effects.Files, f)
		}
		seen[f.Path] = err == nil || seen[f.Path]
	}
	return effects, errors.Join(problems...)
}

func destination(req *dispatch.Request) (string, error) {
	for _, name := range slices.Sorted(maps.Keys(req.Params)) {
		if name != "dest" {
			return "", fmt.Errorf("unknown parameter %q; metastore takes only dest", name)
		}
	}
	if value, ok := req.Params["dest"]; ok {
		return archive.Dest(req.Dir, value)
	}
	return req.Dir, nil
}

// locate returns a record's path relative to the root. A relative one starts
// at dest. An absolute one starts at top, as dest does, and must be within dest.
func locate(top, dest, name string) (string, error) {
	if strings.Contains("/"+name+"/", "/../") {
		return "", errors.New(`it holds "..", which could leave dest`)
	}
	if !path.IsAbs(name) {
		return path.Join(dest, name), nil
	}
	full := path.Join(top, "."+name)
	if dest != "." && !strings.HasPrefix(full+"/", dest+"/") {
		return "", errors.New("it is outside dest; record relative paths, or change dest")
	}
	return full, nil
}
