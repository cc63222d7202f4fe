package network

import (
	"fmt"
	"strconv"
	"strings"
)

// An iniWriter builds a file in the form that both daemons read. It leaves out
// empty values, and the sections that have no others.
type iniWriter struct {
	text    []byte
	pending string
}

func (w *iniWriter) section(name string) { w.pending = name }

func (w *iniWriter) set(key, value string) {
	if value == "" {
		return
	}
	if w.pending != "" {
		w.text, w.pending = fmt.Appendf(w.text, "\n[%s]\n", w.pending), ""
	}
	w.text = fmt.Appendf(w.text, "%s=%s\n", key, value)
}

// when returns value if the condition holds, and otherwise nothing.
func when(condition bool, value string) string {
	if condition {
		return value
	}
	return ""
}

// nonzero prints a value unless it is the zero of its type.
func nonzero[T comparable](value T) string {
	var zero T
	return when(value != zero, fmt.Sprint(value))
}

func optional(n *uint32) string {
	if n == nil {
		return ""
	}
	return strconv.FormatUint(uint64(*n), 10)
}

// word prints a toggle as both daemons take it.
func (t Toggle) word() string { return map[Toggle]string{On: "true", Off: "false"}[t] }

func join[T fmt.Stringer](values []T, separator string) string {
	parts := make([]string, len(values))
	for i, v := range values {
		parts[i] = v.String()
	}
	return strings.Join(parts, separator)
}

// parseINI returns a file's values by "section.key". The values of a repeated
// key are joined with blanks.
func parseINI(data []byte) map[string]string {
	values, section := map[string]string{}, ""
	for line := range strings.Lines(string(data)) {
		line = strings.TrimSpace(line)
		if strings.HasPrefix(line, "[") {
			section = strings.Trim(line, "[]")
		} else if key, value, ok := strings.Cut(line, "="); ok && line[0] != '#' && line[0] != ';' {
			key = section + "." + strings.TrimSpace(key)
			values[key] = strings.TrimSpace(values[key] + " " + strings.Trim(value, " \t\"'"))
		}
	}
	return values
}
