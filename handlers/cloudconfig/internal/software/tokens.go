package software

import (
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/textaragent/textar-agent/dispatch"
)

// privateIfSecret lets only root read a file, if a URL in the text that is written
// to it has a login or a token. Package managers read their files as root.
func privateIfSecret(f dispatch.File, written string) dispatch.File {
	if len(urlsWithLogins(written)) > 0 || hasToken(written) {
		f.Mode, f.HasMode, f.Secret = 0o600, true, true
	}
	return f
}

// hasToken reports whether a URL in text seems to have a token in its path or query,
// as the private repositories of some hosting services do.
func hasToken(text string) bool {
	for _, url := range regexp.MustCompile(`://[^/\s]*(/[^\s"]*)`).FindAllStringSubmatch(text, -1) {
		if slices.ContainsFunc(regexp.MustCompile(`[0-9a-f-]{32,}|[0-9A-Za-z]{16,}`).FindAllString(url[1], -1), looksRandom) {
			return true
		}
	}
	return false
}

// looksRandom tells a long word that was generated from a name or a time stamp.
func looksRandom(word string) bool {
	capitals := 0
	for _, r := range word {
		if unicode.IsUpper(r) {
			capitals++
		}
	}
	return strings.ContainsFunc(word, unicode.IsLower) && (capitals > 4 || strings.ContainsFunc(word, unicode.IsDigit))
}
