// Package textedit reads and edits the lines of configuration files. Each edit,
// given its own result, returns it.
package textedit

import "strings"

// AppendOnce adds text to old, on a line of its own, unless it stands there
// already as whole lines.
func AppendOnce(old, text string) string {
	body := strings.TrimSuffix(strings.TrimPrefix(text, "\n"), "\n")
	if text == "" || old != "" && strings.Contains("\n"+old+"\n", "\n"+body+"\n") {
		return old
	}
	if text[0] == '\n' {
		return old + text
	}
	return EndLine(old) + text
}

// EndLine ends the last line of text, if it has one.
func EndLine(text string) string {
	if text == "" || strings.HasSuffix(text, "\n") {
		return text
	}
	return text + "\n"
}

// SetLines puts each of lines in the place of the first old line with the same
// key, or else at the end, and drops other lines with that key. Among lines
// the last with a key wins. An old line whose key is "" is left alone.
func SetLines(old string, key func(line string) string, lines ...string) string {
	want := make(map[string]string, len(lines))
	for _, line := range lines {
		want[key(line)] = line + "\n"
	}
	var b strings.Builder
	place := func(k string) {
		b.WriteString(want[k])
		want[k] = ""
	}
	for line := range strings.Lines(EndLine(old)) {
		k := key(strings.Trim(line, " \t\r\n"))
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

// BlockMark starts the comment above each block of ours.
const BlockMark = "# Begin of textar-agent's "

// BlockStart returns the line above the block with a label.
func BlockStart(label string) string { return BlockMark + label + "\n" }
func blockEnd(label string) string   { return "# End of textar-agent's " + label + "\n" }

// SetBlock keeps lines between two comments that bear a label: in the place of
// the old ones, or else at the end. With no lines, it removes the block.
func SetBlock(old, label, lines string) string {
	start, end := BlockStart(label), blockEnd(label)
	if lines != "" {
		lines = start + lines + end
	}
	before, rest, _ := strings.Cut(EndLine(old), start)
	if _, after, whole := strings.Cut(rest, end); whole {
		return before + lines + after
	}
	// Half a block must not pair with the new one, and take what lies between.
	return strings.NewReplacer(start, "#\n", end, "#\n").Replace(EndLine(old)) + lines
}

// MapLines replaces each line of old, without its newline, by change's result.
func MapLines(old string, change func(line string) string) string {
	var b strings.Builder
	for line := range strings.Lines(old) {
		b.WriteString(change(strings.TrimSuffix(line, "\n")))
		b.WriteByte('\n')
	}
	return b.String()
}

// FirstField returns the first word of a line.
func FirstField(line string) string {
	for field := range strings.FieldsSeq(line) {
		return field
	}
	return ""
}

// VariableName returns the name in a line such as NAME=value.
func VariableName(line string) string {
	name, _, _ := strings.Cut(strings.TrimPrefix(line, "export "), "=")
	return name
}

// Variable returns the value of NAME=value in a file such as os-release.
func Variable(text, name string) (found string) {
	for line := range strings.Lines(text) {
		if rest, ok := strings.CutPrefix(strings.TrimSpace(line), name+"="); ok {
			found = strings.Trim(rest, `"'`)
		}
	}
	return found
}
