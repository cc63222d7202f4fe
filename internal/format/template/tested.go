package template

import "slices"

// maxTested bounds the texts that are noted for one fact or value.
const maxTested = 64

// noteTest notes what one node's fact or value is compared with, so that a checker
// can try each branch. The prefix and the suffix turn a piece of a text into a whole one.
func (p *parser) noteTest(input, other *node, prefix, suffix string) {
	if input.input == "" {
		return
	}
	for _, text := range p.literals(other) {
		p.noteTested(input.input, prefix+text+suffix)
	}
}

func (p *parser) noteTested(input, text string) {
	if texts := p.tested[input]; len(texts) < maxTested && !slices.Contains(texts, text) {
		p.tested[input] = append(texts, text)
	}
}

// literals returns a literal's text, the items of a list or the keys of a mapping,
// even if a variable holds them.
func (p *parser) literals(n *node) (texts []string) {
	if n.kind == variableNode {
		n = p.assigned[n.name]
	}
	items := []*node{n}
	if n.kind == callNode && (n.name == "list" || n.name == "mapping") {
		items = n.args[:min(len(n.args), maxTested)]
	}
	for _, item := range items {
		if n.name == "mapping" && len(item.args) > 0 {
			item = item.args[0]
		}
		switch v := item.literal.(type) {
		case string:
			texts = append(texts, v)
		case int64: // The next number takes the other branch of a < or a >.
			texts = append(texts, textOf(v), textOf(v+1))
		}
	}
	return texts
}
