// Package suggest finds the name that a misspelt word was meant to be.
package suggest

import (
	"strings"

	"github.com/agnivade/levenshtein"
)

// maxWord bounds the work, which grows with the length of the word.
const maxWord = 64

// Closest returns the name that word most likely stands for, or "" if none is
// near. Case does not count. Among equally near names the first wins.
func Closest(word string, names []string) string {
	if len(word) > maxWord {
		return ""
	}
	best, least := "", 1+max(min(len(word)/2, 2), len(word)/3)
	for _, name := range names {
		if d := distance(word, name); d < least {
			best, least = name, d
		}
	}
	return best
}

// Misspells reports whether word is no more than a slip or two away from name.
// It is stricter than [Closest], for deciding that a word is a mistake at all.
func Misspells(word, name string) bool {
	if len(word) > maxWord {
		return false
	}
	d := distance(word, name)
	// Two edits make another word of a short one, as "order" is to "owner".
	return d <= 1 || d == 2 && len(name) > 5
}

// distance counts edits. Letters that only changed places count as one edit.
func distance(a, b string) int {
	a, b = strings.ToLower(a), strings.ToLower(b)
	d := levenshtein.ComputeDistance(a, b)
	if d == 2 && sameLetters(a, b) {
		return 1
	}
	return d
}

func sameLetters(a, b string) bool {
	return len(a) == len(b) && !strings.ContainsFunc(a, func(r rune) bool {
		return strings.Count(a, string(r)) != strings.Count(b, string(r))
	})
}
