package unit

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// A choice is a parameter's value.
type choice int

const (
	unset choice = iota
	yes
	no
)

type params struct{ enable, start, mask choice }

func parseParams(given map[string]string) (params, error) {
	var p params
	for _, key := range slices.Sorted(maps.Keys(given)) {
		var c *choice
		switch key {
		case "enable":
			c = &p.enable
		case "start":
			c = &p.start
		case "mask":
			c = &p.mask
		case "charset":
			continue
		default:
			return p, fmt.Errorf("unknown parameter %q; a unit takes enable, start and mask", key)
		}
		switch strings.ToLower(given[key]) {
		case "yes", "true", "on", "1":
			*c = yes
		case "no", "false", "off", "0":
			*c = no
		default:
			return p, fmt.Errorf("the parameter %s is neither yes nor no", key)
		}
	}
	if p.mask == yes && (p.enable == yes || p.start == yes) {
		return p, errors.New("a masked unit cannot be enabled or started; drop one of the parameters")
	}
	return p, nil
}
