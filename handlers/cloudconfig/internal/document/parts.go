package document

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

// PartIndex returns the index of the value's part in [dispatch.Request.Parts].
func (v Value) PartIndex() int {
	if v.r == nil {
		return 0
	}
	return v.r.part
}

// A PartName is a name together with the part that uses it.
type PartName struct {
	part int
	name string
}

// Qualify ties a name to the value's part.
func (v Value) Qualify(name string) PartName { return PartName{v.PartIndex(), name} }

// Over returns v as the successor of old, which an earlier part states at the
// same place. Null states nothing, except for a shape that is [shape.Indivisible].
func (v Value) Over(old Value) Value {
	switch {
	case !old.Present(), v.Present() && orText(v).Indivisible:
	case !v.Given():
		return old
	default:
		v.earlier = &old
	}
	return v
}

// Layers returns what each part states at the value's place, in bundle order.
func (v Value) Layers() (all Values) {
	for at := &v; at != nil && at.Present(); at = at.earlier {
		all = append(all, at.Alone())
	}
	slices.Reverse(all)
	return all
}

// Alone returns what the last part states at the value's place.
func (v Value) Alone() Value {
	v.earlier = nil
	return v
}

// Where leaves out the layers that fail a test.
func (v Value) Where(keep func(Value) bool) Value {
	return Joined(slices.DeleteFunc(v.Layers(), func(layer Value) bool { return !keep(layer) })...)
}

// InPartOf returns what other's part states at the value's place.
func (v Value) InPartOf(other Value) Value {
	return v.Where(func(layer Value) bool { return layer.PartIndex() == other.PartIndex() })
}

// Joined makes one value of several that stand for the same setting.
func Joined(values ...Value) (v Value) {
	all := slices.Concat(Values(values).Map(Value.Layers)...)
	for _, layer := range slices.Concat(ByPart(all, Value.PartIndex)...) {
		v = layer.Over(v)
	}
	return v
}

// Merge takes in the keys of a later part.
func (f Fields) Merge(later Fields) {
	for key, v := range later {
		f[key] = v.Over(f[key])
	}
}

// Near returns v, unless detail is in another part. It picks the place for a
// message or an action that is about detail.
func (v Value) Near(detail Value) Value {
	if detail.Present() && detail.PartIndex() != v.PartIndex() {
		return detail
	}
	return v
}

// Quietly runs read without reporting what it finds, for what has been read
// before. It returns false if read finds a problem in the value's part.
func (v Value) Quietly(read func()) bool {
	names, unknownKeys, before := v.r.names, v.r.unknownKeys, v.Problems()
	v.r.quiet, v.r.names, v.r.unknownKeys = true, 0, 0
	read()
	v.r.quiet, v.r.names, v.r.unknownKeys = false, names, unknownKeys
	return v.Problems() == before
}

// ByPart groups items by the index of their part, in bundle order.
func ByPart[T any](items []T, index func(T) int) (groups [][]T) {
	parts := map[int][]T{}
	for _, item := range items {
		parts[index(item)] = append(parts[index(item)], item)
	}
	for _, i := range slices.Sorted(maps.Keys(parts)) {
		groups = append(groups, parts[i])
	}
	return groups
}
