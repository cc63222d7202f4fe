package pack

import (
	"errors"
	"fmt"
	"io/fs"
	"mime"
	"path"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/bmatcuk/doublestar/v4"

	"github.com/textaragent/textar-agent/internal/format/archive"
	"github.com/textaragent/textar-agent/internal/text/unixmode"
	"github.com/textaragent/textar-agent/textar"
)

// attributesFile stands at the top of a tree, and gives its files what Git
// does not keep.
const attributesFile = ".textarattributes"

// A Glob matches paths in a tree, as a line of .gitignore does. With no "/"
// before its end it matches a name at any depth, and else a path from the top.
// With a "/" at its end it matches only directories.
type Glob struct {
	pattern  string
	onlyDirs bool
}

// ParseGlob reads a glob.
func ParseGlob(text string) (Glob, error) {
	pattern, onlyDirs := strings.CutSuffix(text, "/")
	if !strings.Contains(pattern, "/") {
		pattern = "**/" + pattern
	}
	pattern = strings.TrimPrefix(strings.TrimPrefix(pattern, "./"), "/")
	if strings.HasSuffix(pattern, "/**") {
		pattern += "/*" // what is inside, and not the directory itself
	}
	switch {
	case strings.HasPrefix(text, "!"):
		return Glob{}, errors.New(`a glob cannot be negated; if the name starts with "!", put a backslash before it`)
	case strings.Trim(text, "./") == "", !doublestar.ValidatePattern(pattern):
		return Glob{}, errors.New("not a valid glob; write one such as *.log, build/ or etc/app/**")
	}
	return Glob{pattern, onlyDirs}, nil
}

func (g Glob) matches(name string, isDir bool) bool {
	return (isDir || !g.onlyDirs) && doublestar.MatchUnvalidated(g.pattern, name)
}

// spellsName reports whether the glob's last part has no wildcard.
func (g Glob) spellsName() bool { return !strings.ContainsAny(path.Base(g.pattern), "*?[") }

// A rule is one line of the attributes file.
type rule struct {
	Glob
	line int
	used bool

	ignore       bool
	mode         fs.FileMode
	hasMode      bool
	owner, group string
	entryType    textar.Type
}

// parseRules reads an attributes file, which messages call origin.
func parseRules(origin string, data []byte) ([]*rule, error) {
	var rules []*rule
	var problems []error
	number := 0
	for line := range strings.Lines(string(plainText(data))) {
		number++
		r, err := parseRule(line)
		if err != nil {
			problems = append(problems, problem(origin+":"+strconv.Itoa(number), err))
		} else if r != nil {
			r.line, rules = number, append(rules, r)
		}
	}
	return rules, joinProblems(problems)
}

// parseRule returns nil for a blank line or a comment.
func parseRule(line string) (r *rule, err error) {
	words, err := splitWords(line)
	switch {
	case err != nil || len(words) == 0:
		return nil, err
	case !utf8.ValidString(strings.Join(words, "")) || isBinary([]byte(line)):
		return nil, errors.New("the line is not UTF-8 text; save the file as UTF-8")
	case len(words) == 1:
		return nil, errors.New("the glob has nothing after it; add ignore, mode=0600, owner=USER:GROUP or type=MIME")
	}
	r = new(rule)
	if r.Glob, err = ParseGlob(words[0]); err != nil {
		return nil, err
	}
	for _, word := range words[1:] {
		if err := r.set(word); err != nil {
			return nil, err
		}
	}
	if r.ignore && len(words) > 2 {
		return nil, errors.New("what is ignored can have no attributes; remove ignore, or the rest")
	}
	return r, nil
}

// splitWords splits a line at blanks that are not in double quotes. A word
// that starts with # begins a comment.
func splitWords(line string) (words []string, err error) {
	quoted := false
	for _, word := range strings.FieldsFunc(line, func(r rune) bool {
		quoted = quoted != (r == '"')
		return !quoted && (r == ' ' || r == '\t' || r == '\n')
	}) {
		if strings.HasPrefix(word, "#") {
			break
		}
		if strings.Count(word, `"`)%2 == 1 {
			return nil, errors.New("a double quote is not closed")
		}
		words = append(words, unquote(word))
	}
	return words, nil
}

func unquote(word string) string {
	if len(word) > 1 && word[0] == '"' && word[len(word)-1] == '"' {
		return word[1 : len(word)-1]
	}
	return word
}

func (r *rule) set(word string) error {
	key, value, hasValue := strings.Cut(word, "=")
	value = unquote(value)
	switch {
	case word == "ignore":
		r.ignore = true
	case key == "mode" && hasValue:
		mode, err := strconv.ParseUint(value, 8, 12)
		if err != nil || len(value) < 3 {
			return errors.New("the mode is not three or four octal digits; write it as mode=0640")
		}
		r.mode, r.hasMode = unixmode.FileMode(uint32(mode)), true
	case key == "owner" && hasValue:
		r.owner, r.group, _ = strings.Cut(value, ":")
		if value == "" || strings.HasSuffix(value, ":") || strings.Contains(r.group, ":") {
			return errors.New("write the owner as owner=USER, owner=USER:GROUP or owner=:GROUP")
		}
	case key == "type" && hasValue:
		r.entryType = textar.Type(value)
		_, _, err := mime.ParseMediaType(r.entryType.MediaType())
		if r.entryType != textar.TypeFile && (err != nil || !r.entryType.IsMIME() || r.entryType.IsSignature()) {
			return errors.New("the type is not a MIME type for a handler; write one that pack --help lists, such as type=text/x-shellscript")
		}
	default:
		return fmt.Errorf("unknown attribute %q; a glob takes ignore, mode=, owner= and type=, and a glob or type with spaces goes in double quotes", key)
	}
	return nil
}

// apply gives the entry what the rule says, if its glob matches. A wildcard
// must not change directories that nobody had in mind, so it never reaches a
// standard one, and gives another its mode only if the glob ends in "/".
func (r *rule) apply(entry *pendingEntry) {
	isDir := entry.Type == textar.TypeDir
	if r.ignore || !r.matches(entry.Name, isDir) {
		return
	}
	if _, standard := archive.StandardDir(entry.Name); standard && isDir && !r.spellsName() {
		return
	}
	if r.hasMode && entry.Type != textar.TypeSymlink && (!isDir || r.onlyDirs || r.spellsName()) {
		entry.Mode, entry.HasMode, entry.modeGiven, r.used = r.mode, true, true, true
	}
	if r.owner != "" {
		entry.Owner, entry.ownerGiven, r.used = r.owner, true, true
	}
	if r.group != "" {
		entry.Group, entry.ownerGiven, r.used = r.group, true, true
	}
	if r.entryType != "" && entry.load != nil {
		entry.Type, r.used = r.entryType, true
	}
}

// isClutter recognises what file managers and editors leave beside files.
func isClutter(base string) bool {
	switch strings.ToLower(base) {
	case ".ds_store", "__macosx", ".appledouble", "thumbs.db", "desktop.ini":
		return true
	}
	for _, pattern := range []string{"._*", "*~", ".*.sw[m-p]", ".*.kate-swp", "#*#", ".#*", ".~lock.*#", "~$*", "*:Zone.Identifier"} {
		if matched, _ := path.Match(pattern, base); matched {
			return true
		}
	}
	return false
}
