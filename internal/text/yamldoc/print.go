package yamldoc

import (
	"slices"

	"gopkg.in/yaml.v3"
)

// Marshal returns the value as a document of its own.
func (v Value) Marshal() ([]byte, error) { return yaml.Marshal(v.node) }

// Flatten returns a document that has the value under key, for a program that
// reads only simple YAML. It has no aliases, merges, comments or null values. In
// a mapping whose own key is in keepEmpty, a null becomes an empty mapping.
func (v Value) Flatten(key string, keepEmpty ...string) ([]byte, error) {
	return yaml.Marshal(map[string]*yaml.Node{key: v.flat(key, keepEmpty)})
}

func (v Value) flat(key string, keepEmpty []string) *yaml.Node {
	out := &yaml.Node{Kind: v.node.Kind, Tag: v.node.Tag, Value: v.node.Value, Style: v.node.Style &^ yaml.FlowStyle}
	switch {
	case v.IsList():
		for _, item := range v.List() {
			out.Content = append(out.Content, item.flat("", keepEmpty))
		}
	case v.IsMap():
		for _, p := range v.PairsFunc(func(_, _ Pair) {}) {
			if p.Value.Given() {
				out.Content = append(out.Content, p.Key.flat("", nil), p.Value.flat(p.Key.Raw(), keepEmpty))
			} else if slices.Contains(keepEmpty, key) {
				out.Content = append(out.Content, p.Key.flat("", nil), &yaml.Node{Kind: yaml.MappingNode})
			}
		}
	}
	return out
}
