package policy

import (
	"fmt"
	"slices"
	"strings"
)

// Warnings describes the settings that are valid, but that probably allow more,
// or do less, than their author meant. The wording may change.
func (p *Policy) Warnings() []string {
	var warnings []string
	if p.Signatures.Require == RequireNone {
		warnings = append(warnings, "signatures.require is none, so any bundle is accepted")
	}
	if p.Platform.SSHKeys && p.Handlers.DefaultUser == "" {
		warnings = append(warnings, "platform.ssh_keys has no effect, since no account is named to get the keys; set handlers.default_user")
	}
	checkGlobs := func(setting string, globs []string) {
		for _, glob := range globs {
			if surprise := overreach(glob); surprise != "" {
				warnings = append(warnings, fmt.Sprintf("%s: %q %s", setting, glob, surprise))
			}
		}
	}
	checkGlobs("files.allow", p.Files.Allow)
	for _, k := range p.Keys {
		checkGlobs("the paths of key "+k.Name, k.Paths)
	}
	return warnings
}

// overreach says how a glob matches more than it seems to, or returns "".
func overreach(glob string) string {
	for spelling := range spellings(glob) {
		if hasUnescaped(spelling, "[!", "[^") {
			return "has a negated set, which matches a slash too, and so reaches into other directories; list the characters that you mean"
		}
		stem := spelling
		for strings.HasSuffix(stem, beneath) {
			stem = strings.TrimSuffix(stem, beneath)
		}
		last := stem[strings.LastIndex(stem, "/")+1:]
		if stem == spelling || last == everyPath || !hasUnescaped(last, "*", "?", "[") {
			continue
		}
		example := ""
		sensitive := []string{"etc/shadow", "etc/passwd", "etc/sudoers", "etc/crontab"}
		if i := slices.IndexFunc(sensitive, func(file string) bool { return matchPath(stem, file) }); i >= 0 {
			example = ", such as " + sensitive[i]
		}
		return fmt.Sprintf("also matches the files that %q matches%s; for only what lies beneath such directories, write %q", stem, example, stem+"/**/*")
	}
	return ""
}

// hasUnescaped reports whether glob holds one of the marks with no backslash before it.
func hasUnescaped(glob string, marks ...string) bool {
	for i := 0; i < len(glob); i++ {
		if glob[i] == '\\' {
			i++
			continue
		}
		if slices.ContainsFunc(marks, func(mark string) bool { return strings.HasPrefix(glob[i:], mark) }) {
			return true
		}
	}
	return false
}
