package cloudconfig

import "strings"

// The functions here edit text files. Each, given its own result, returns it.

// appendOnce adds text to old, on a line of its own, unless it stands there
// already as whole lines.
func appendOnce(old, text string) string {
	body := strings.TrimSuffix(strings.TrimPrefix(text, "\n"), "\n")
	if text == "" || old != "" && strings.Contains("\n"+old+"\n", "\n"+body+"\n") {
		return old
	}
	if text[0] == '\n' {
		return old + text
	}
	return endLine(old) + text
}

// endLine ends the last line of text, if it has one.
func endLine(text string) string {
	if text == "" || strings.HasSuffix(text, "\n") {
		return text
	}
	return text + "\n"
}

// setLines puts each of lines in the place of the first old line with the same
// key, or else at the end, and drops other lines with that key. Among lines
// the last with a key wins. An old line whose key is "" is left alone.
func setLines(old string, key func(line string) string, lines ...string) string {
	want := make(map[string]string, len(lines))
	for _, line := range lines {
		want[key(line)] = line + "\n"
	}
	var b strings.Builder
	place := func(k string) {
		b.WriteString(want[k])
		want[k] = ""
	}
	for line := range strings.Lines(endLine(old)) {
		k := key(strings.TrimSpace(line))
		if _, ours := want[k]; ours && k != "" {
			place(k)
		} else {
			b.WriteString(line)
		}
	}
	for _, line := range lines {
		place(key(line))
	}
	return b.String()
}

// blockMark starts the comment above each block of ours.
const blockMark = "# Begin of textar-agent's "

func blockStart(label string) string { return blockMark + label + "\n" }
func blockEnd(label string) string   { return "# End of textar-agent's " + label + "\n" }

// setBlock keeps lines between two comments that bear a label: in the place of
// the old ones, or else at the end. With no lines, it removes the block.
func setBlock(old, label, lines string) string {
	start, end := blockStart(label), blockEnd(label)
	if lines != "" {
		lines = start + lines + end
	}
	before, rest, _ := strings.Cut(endLine(old), start)
	if _, after, whole := strings.Cut(rest, end); whole {
		return before + lines + after
	}
	// Half a block must not pair with the new one, and take what lies between.
	return strings.NewReplacer(start, "#\n", end, "#\n").Replace(endLine(old)) + lines
}

// mapLines replaces each line of old, without its newline, by change's result.
func mapLines(old string, change func(line string) string) string {
	var b strings.Builder
	for line := range strings.Lines(old) {
		b.WriteString(change(strings.TrimSuffix(line, "\n")))
		b.WriteByte('\n')
	}
	return b.String()
}

// firstField returns the first word of a line.
func firstField(line string) string {
	for field := range strings.FieldsSeq(line) {
		return field
	}
	return ""
}

// variableName returns the name in a line such as NAME=value.
func variableName(line string) string {
	name, _, _ := strings.Cut(strings.TrimPrefix(line, "export "), "=")
	return name
}

// variable returns the value of NAME=value in a file such as os-release.
func variable(text, name string) (found string) {
	for line := range strings.Lines(text) {
		if rest, ok := strings.CutPrefix(strings.TrimSpace(line), name+"="); ok {
			found = strings.Trim(rest, `"'`)
		}
	}
	return found
}

// expand replaces $NAME and ${NAME} where lookup knows the name, and leaves
// every other dollar sign as it is.
func expand(text string, lookup func(name string) (string, bool)) string {
	pieces := strings.Split(text, "$")
	for i, piece := range pieces[1:] {
		body, braced := strings.CutPrefix(piece, "{")
		rest := strings.TrimLeftFunc(body, func(r rune) bool { return isAlnum(r) || r == '_' })
		name, closed := body[:len(body)-len(rest)], true
		if braced {
			rest, closed = strings.CutPrefix(rest, "}")
		}
		if with, ok := lookup(name); ok && closed {
			pieces[i+1] = with + rest
		} else {
			pieces[i+1] = "$" + piece
		}
	}
	return strings.Join(pieces, "")
}
