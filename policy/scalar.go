package policy

import (
	"math"
	"net/url"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/textaragent/textar-agent/internal/text/bytesize"
	"github.com/textaragent/textar-agent/internal/text/suggest"
)

// text returns a scalar as it was written, so 010 stays "010". Null is "".
func (v value) text() (s string, ok bool) {
	switch {
	case v.isNull():
		return "", true
	case !v.node.IsScalar():
		v.fail(`expected one value; put it in quotes if it holds ": " or starts with a bracket`)
		return "", false
	case strings.ContainsRune(v.node.Raw(), 0):
		v.fail("the value holds a NUL character; remove it")
		return "", false
	}
	return v.node.Raw(), true
}

// word returns text that is not empty, or reports that and returns "".
func (v value) word() string {
	s, ok := v.text()
	if ok && s == "" {
		v.fail("the value is missing; give one, or remove the line")
	}
	return s
}

// label returns text that is safe to print, and may be empty.
func (v value) label() string {
	s, _ := v.text()
	if strings.ContainsFunc(s, func(r rune) bool { return !strconv.IsPrint(r) }) {
		v.fail("the value holds a line break or an invisible character; remove it")
		return ""
	}
	return s
}

// texts returns the items that pass check. The result is never nil.
func (v value) texts(check func(string) error) []string {
	items := []string{}
	v.list(func(item value) {
		if s := item.word(); s != "" {
			if err := check(s); err != nil {
				item.fail("%v", err)
				return
			}
			items = append(items, s)
		}
	})
	return items
}

func (v value) globs() []string { return v.texts(checkGlob) }

func (v value) mediaTypes() []string {
	types := v.texts(checkTypePattern)
	for i, t := range types {
		types[i] = strings.ToLower(t)
	}
	return types
}

// choice returns one of the options, or reports the value and returns "".
func (v value) choice(options ...string) string {
	s := v.word()
	if s == "" || slices.Contains(options, s) {
		return s
	}
	advice := "use one of " + strings.Join(options, ", ")
	if guess := suggest.Closest(s, options); guess != "" {
		advice = "did you mean " + guess + "?"
	}
	v.fail("unknown value %.40q; %s", s, advice)
	return ""
}

// ordinal is like choice, but returns the option's position.
func (v value) ordinal(options ...string) int {
	return max(slices.Index(options, v.choice(options...)), 0)
}

func (v value) boolean() bool {
	b, ok := v.node.AsBool()
	if !ok || v.node.Tag() != "!!bool" {
		v.fail("expected true or false, without quotes")
	}
	return b
}

// integer reads decimal only: YAML would take 010 for eight.
func (v value) integer() (n int64, ok bool) {
	n, err := strconv.ParseInt(strings.ReplaceAll(v.node.Raw(), "_", ""), 10, 64)
	return n, err == nil && v.node.Tag() == "!!int" && !strings.HasPrefix(v.node.Raw(), "0") && n > 0
}

func (v value) positive() int {
	n, ok := v.integer()
	if !ok || n > math.MaxInt32 {
		v.fail("expected a whole number from 1 to %d, without quotes", math.MaxInt32)
		return 1
	}
	return int(n)
}

func (v value) duration() time.Duration {
	if seconds, ok := v.integer(); ok && seconds <= math.MaxInt32 {
		return time.Duration(seconds) * time.Second
	}
	d, err := time.ParseDuration(v.node.Raw())
	if err != nil || d <= 0 {
		v.fail("expected a time above zero; write it as 90s, 30m or 1h30m, or as a number of seconds")
	}
	return d
}

func (v value) size() int64 {
	text := v.node.Raw()
	if n, ok := v.integer(); ok {
		text = strconv.FormatInt(n, 10) + "B"
	}
	size, ok := bytesize.Parse(text, bytesize.Decimal)
	if !ok || size < 1 || !strings.HasSuffix(text, "B") {
		v.fail("expected a size above zero; write it as 256MiB or 1GB (B, kB, MB, GB, KiB, MiB, GiB), or as a number of bytes")
	}
	return size
}

// hostFile returns an absolute path, from one that may be relative to the file
// that holds it.
func (v value) hostFile() string {
	name := v.word()
	if name == "" {
		return ""
	}
	if !filepath.IsAbs(name) && !strings.HasPrefix(name, "/") {
		name = filepath.Join(filepath.Dir(v.file), name)
	}
	return v.absolute(name)
}

// webAddress never quotes the value, which may hold a password.
func (v value) webAddress() string {
	s := v.word()
	if u, err := url.Parse(s); s != "" && (err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "") {
		v.fail("expected a URL that starts with http:// or https://; correct it")
	}
	return s
}
