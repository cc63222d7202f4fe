//go:build linux

package main

import (
	_ "embed" // for the list
	"strings"
)

//go:embed excuses.txt
var excuses string

// excuse returns why no test can miss a guard, or "".
func excuse(g guard) string {
	for line := range strings.Lines(excuses) {
		if f := strings.Split(strings.TrimSpace(line), " | "); len(f) == 3 && f[0] == g.function && strings.Contains(g.code, f[1]) {
			return f[2]
		}
	}
	return ""
}
