package cloudconfig

import (
	"maps"
	"slices"
)

// A bundle's cloud-config entries are its parts, and are read as one document.
// A value is what the last part states at a place, and it links to what earlier
// parts state there. So a scalar reads as the last one, a list as all the items,
// and a mapping as all the keys, while each piece keeps its own part and line.
//
// The state knows an action by its part, its ID and its Input. Where running it
// again would have an effect, a module therefore plans one action for each part,
// and takes the Input from that part alone.

// partIndex returns the index of the value's part in [dispatch.Request.Parts].
func (v value) partIndex() int {
	if v.r == nil {
		return 0
	}
	return v.r.part
}

// over returns v as the successor of old, which an earlier part states at the
// same place. Null states nothing, except for a shape that is [indivisible].
func (v value) over(old value) value {
	switch {
	case !old.Present(), v.Present() && v.orText().indivisible:
	case !v.Given():
		return old
	default:
		v.earlier = &old
	}
	return v
}

// layers returns what each part states at the value's place, in bundle order.
func (v value) layers() (all []value) {
	for at := &v; at != nil && at.Present(); at = at.earlier {
		all = append(all, at.alone())
	}
	slices.Reverse(all)
	return all
}

// alone returns what the last part states at the value's place.
func (v value) alone() value {
	v.earlier = nil
	return v
}

// where leaves out the layers that fail a test.
func (v value) where(keep func(value) bool) value {
	return joined(slices.DeleteFunc(v.layers(), func(layer value) bool { return !keep(layer) })...)
}

// inPartOf returns what other's part states at the value's place.
func (v value) inPartOf(other value) value {
	return v.where(func(layer value) bool { return layer.partIndex() == other.partIndex() })
}

// joined makes one value of several that stand for the same setting.
func joined(values ...value) (v value) {
	var all []value
	for _, each := range values {
		all = append(all, each.layers()...)
	}
	for _, layer := range slices.Concat(byPart(all, value.partIndex)...) {
		v = layer.over(v)
	}
	return v
}

// merge takes in the keys of a later part.
func (f fields) merge(later fields) {
	for key, v := range later {
		f[key] = v.over(f[key])
	}
}

// near returns v, unless detail is in another part. It picks the place for a
// message or an action that is about detail.
func (v value) near(detail value) value {
	if detail.Present() && detail.partIndex() != v.partIndex() {
		return detail
	}
	return v
}

// quietly runs read without reporting what it finds, for what has been read
// before. It returns false if read finds a problem in the value's part.
func (v value) quietly(read func()) bool {
	names, unknownKeys, before := v.r.names, v.r.unknownKeys, v.Problems()
	v.r.quiet, v.r.names, v.r.unknownKeys = true, 0, 0
	read()
	v.r.quiet, v.r.names, v.r.unknownKeys = false, names, unknownKeys
	return v.Problems() == before
}

// byPart groups items by the index of their part, in bundle order.
func byPart[T any](items []T, index func(T) int) (groups [][]T) {
	parts := map[int][]T{}
	for _, item := range items {
		parts[index(item)] = append(parts[index(item)], item)
	}
	for _, i := range slices.Sorted(maps.Keys(parts)) {
		groups = append(groups, parts[i])
	}
	return groups
}
