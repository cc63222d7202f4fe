//go:build linux

package main

import (
	_ "embed" // for the list
	"strings"
)

//go:embed excuses.txt
var excuses string

// takeExcuse returns why no test can miss a guard, or "". Each line serves once,
// so that it cannot cover a second guard that is written alike.
func takeExcuse(g guard) string {
	for line := range strings.Lines(excuses) {
		if f := strings.Split(strings.TrimSpace(line), " | "); len(f) == 3 && f[0] == g.function && strings.Contains(g.code, f[1]) {
			excuses = strings.Replace(excuses, line, "", 1)
			return f[2]
		}
	}
	return ""
}
