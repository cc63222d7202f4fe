package network

import (
	"bytes"
	"slices"

	"gopkg.in/yaml.v3"

	"github.com/textaragent/textar-agent/internal/savedtext"
	"github.com/textaragent/textar-agent/internal/text/yamldoc"
)

// maxDepth is about twice what any platform's document needs.
const maxDepth = 16

// ParseYAML is [yamldoc.Parse] for a document that nobody has signed. It also
// bounds the nesting, since to merge, walk or print a tree costs its size times its depth.
func ParseYAML(data []byte, limits yamldoc.Limits, report func(yamldoc.Problem)) yamldoc.Value {
	top := yamldoc.Parse(data, limits, report)
	for decoder := yaml.NewDecoder(bytes.NewReader(savedtext.UTF8(data))); top.Given(); {
		var doc yaml.Node
		if decoder.Decode(&doc) != nil {
			break
		}
		if deeperThan(&doc, maxDepth+1) {
			top.Fail("the document is nested more than %d deep", maxDepth)
			return yamldoc.Value{}
		}
	}
	return top
}

func deeperThan(n *yaml.Node, depth int) bool {
	return depth < 0 || slices.ContainsFunc(n.Content, func(child *yaml.Node) bool { return deeperThan(child, depth-1) })
}
