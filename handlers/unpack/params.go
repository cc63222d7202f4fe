package unpack

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/format/archive"
)

type params struct {
	dest       string // relative to the root
	strip      int
	keepOwners bool
}

func parseParams(req *dispatch.Request) (params, error) {
	p := params{dest: req.Dir}
	var problems []error
	for _, name := range slices.Sorted(maps.Keys(req.Params)) {
		if err := p.set(name, req.Params[name]); err != nil {
			problems = append(problems, req.Malformed(0, "%v", err))
		}
	}
	return p, errors.Join(problems...)
}

func (p *params) set(name, value string) (err error) {
	switch name {
	case "dest":
		p.dest, err = archive.Dest(p.dest, value)
		return err
	case "strip":
		if p.strip, err = strconv.Atoi(value); err != nil || p.strip < 0 {
			return errors.New("the parameter strip is not a count of path parts; write it as strip=1")
		}
	case "owners":
		if p.keepOwners = value == "keep"; !p.keepOwners {
			return errors.New("the parameter owners can only be keep; to name an owner, use the entry's owner key")
		}
	default:
		return fmt.Errorf("unknown parameter %q; an archive takes dest, strip and owners", name)
	}
	return nil
}
