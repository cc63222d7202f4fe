// Package sshd reads the configuration of OpenSSH's server, and the lines of an
// authorized_keys file, as sshd does.
package sshd

import (
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/internal/text/suggest"
)

const (
	// MainFile is where the configuration starts.
	MainFile = "etc/ssh/sshd_config"
	// vendorFile is read in place of a missing MainFile, on openSUSE.
	vendorFile = "usr/etc/ssh/sshd_config"
	// maxFiles ends a loop of Include lines.
	maxFiles = 256
)

// Files gives access to a root. Names are relative to it.
type Files interface {
	ReadFile(name string) ([]byte, error)
	// Glob returns the names that match a pattern, sorted.
	Glob(pattern string) []string
}

// A Config is sshd_config with its includes followed.
type Config struct {
	// Found is false if the root has no sshd_config.
	Found      bool
	Directives []Directive
	// Starts gives, for each file that is read outside any Match block, the
	// number of directives that come before it.
	Starts map[string]int
	files  int
}

// A Directive is a line that sets something.
type Directive struct {
	// Key is in lower case.
	Key  string
	Args []string
	// File holds the line, and Above is the line before it.
	File, Line, Above string
	// Match holds the criteria of the Match blocks that it stands in.
	Match []string
	// AfterMatchAll says that it follows "Match all". sshd then reads it again for
	// each connection, so it wins over the lines outside any Match block.
	AfterMatchAll bool
}

// Overrides reports whether the directive wins over a global one where it applies.
func (d Directive) Overrides() bool {
	return d.Match != nil || d.AfterMatchAll && !slices.Contains(globalOnly(), d.Key)
}

// globalOnly returns the usual keywords that may not stand in a Match block.
func globalOnly() []string {
	return strings.Fields("port listenaddress addressfamily hostkey usepam strictmodes ciphers macs kexalgorithms logingracetime usedns")
}

// Is reports whether the directive's value is word, in any case.
func (d Directive) Is(word string) bool { return len(d.Args) > 0 && strings.EqualFold(d.Args[0], word) }

// Read reads a root's configuration. A file that cannot be read counts as empty.
func Read(root Files) *Config {
	c := &Config{Starts: map[string]int{}}
	for _, name := range []string{MainFile, vendorFile} {
		if _, err := root.ReadFile(name); err == nil && !c.Found {
			c.Found = true
			c.read(root, name, nil, false)
		}
	}
	return c
}

func (c *Config) read(root Files, name string, outer []string, afterAll bool) {
	c.files++
	if c.files > maxFiles {
		return
	}
	if _, seen := c.Starts[name]; !seen && outer == nil {
		c.Starts[name] = len(c.Directives)
	}
	data, _ := root.ReadFile(name)
	var line, above string
	match := outer
	for text := range strings.Lines(string(data)) {
		line, above = strings.TrimSpace(text), line
		end := strings.IndexAny(line, " \t=")
		if end < 0 || line[0] == '#' {
			continue
		}
		key, args := strings.ToLower(line[:end]), arguments(strings.TrimLeft(line[end:], " \t="))
		switch d := (Directive{key, args, name, line, above, match, afterAll}); {
		case key == "match" && d.Is("all"):
			match, afterAll = outer, true
		case key == "match":
			match = slices.Clone(outer)
			for _, arg := range args {
				match = append(match, strings.SplitN(arg, "=", 2)...)
			}
		case key == "include":
			for _, pattern := range args {
				if !path.IsAbs(pattern) {
					pattern = "/etc/ssh/" + pattern
				}
				for _, included := range root.Glob(path.Clean(pattern)[1:]) {
					// As in a shell, a wildcard does not match a leading dot.
					if path.Base(included)[0] != '.' || path.Base(pattern)[0] == '.' {
						c.read(root, included, match, afterAll)
					}
				}
			}
		case len(args) > 0:
			c.Directives = append(c.Directives, d)
		}
	}
}

// arguments splits what follows a keyword, and drops any comment. Quotes of either
// kind hold a word together, and a backslash escapes a quote, a blank or itself.
func arguments(text string) (args []string) {
	for text != "" && text[0] != '#' {
		var word []byte
		var quote byte
		for ; text != "" && (quote != 0 || text[0] != ' ' && text[0] != '\t'); text = text[1:] {
			switch c := text[0]; {
			case c == '\\' && len(text) > 1 && (strings.ContainsAny(text[1:2], `'"\`) || quote == 0 && text[1] == ' '):
				text = text[1:]
				word = append(word, text[0])
			case quote == 0 && (c == '"' || c == '\''):
				quote = c
			case quote != 0 && c == quote:
				quote = 0
			default:
				word = append(word, c)
			}
		}
		args, text = append(args, string(word)), strings.TrimLeft(text, " \t")
	}
	return args
}

// Global returns the settings that hold where no Match block applies.
func (c *Config) Global() Settings {
	return slices.DeleteFunc(slices.Clone(c.Directives), func(d Directive) bool { return d.Match != nil })
}

// For returns the settings that hold for a user. A Match block may also test the
// connection, as by its address. Such tests all come out as connection says.
func (c *Config) For(user string, groups []string, connection bool) Settings {
	var matched Settings
	for _, d := range c.Directives {
		if d.Overrides() && applies(d.Match, user, groups, connection) {
			matched = append(matched, d)
		}
	}
	// A list in a Match block takes the place of the global one.
	for _, d := range c.Directives {
		if !d.Overrides() && !slices.ContainsFunc(matched, func(m Directive) bool { return m.Overrides() && m.Key == d.Key }) {
			matched = append(matched, d)
		}
	}
	return matched
}

func applies(criteria []string, user string, groups []string, connection bool) bool {
	for pair := range slices.Chunk(criteria, 2) {
		holds := connection
		switch kind, patterns := strings.ToLower(pair[0]), pair[len(pair)-1]; {
		case kind == "user":
			holds = matchesList(patterns, user)
		case kind == "group":
			holds = matchesList(patterns, groups...)
		case kind == "invalid-user":
			holds = false
		case patterns == "*":
			holds = true
		}
		if !holds {
			return false
		}
	}
	return true
}

// matchesList reports whether a name matches one of the patterns between commas,
// and no name matches one that starts with an exclamation mark.
func matchesList(patterns string, names ...string) (found bool) {
	for pattern := range strings.SplitSeq(patterns, ",") {
		pattern, negated := strings.CutPrefix(pattern, "!")
		matched := matches(pattern, names...)
		if matched && negated {
			return false
		}
		found = found || matched
	}
	return found
}

// matches reports whether one of the names matches a pattern with * and ?.
func matches(pattern string, names ...string) bool {
	pattern = strings.ReplaceAll(strings.ReplaceAll(pattern, `\`, `\\`), "[", `\[`)
	return slices.ContainsFunc(names, func(name string) bool {
		ok, _ := path.Match(pattern, name)
		return ok
	})
}

// A Plan knows the files that are about to be written to a root.
type Plan interface {
	// ReadFile returns a file as it will be, whether it is planned or not.
	ReadFile(name string) ([]byte, error)
	// Planned returns the planned paths that match a pattern.
	Planned(pattern string) []string
}

// PlannedFiles shows a root as it will be once a plan is carried out.
func PlannedFiles(root fs.FS, plan Plan) Files { return plannedFiles{plan, root} }

type plannedFiles struct {
	Plan
	root fs.FS
}

func (f plannedFiles) Glob(pattern string) []string {
	names, _ := fs.Glob(f.root, pattern) // a bad pattern matches nothing
	names = append(names, f.Planned(pattern)...)
	slices.Sort(names)
	return slices.Compact(names)
}

// Fault returns a mistake that keeps sshd from starting, or "". It knows only
// the commonest, since each version and vendor has keywords of its own.
func (c *Config) Fault() string {
	switches := strings.Fields("passwordauthentication pubkeyauthentication kbdinteractiveauthentication challengeresponseauthentication " +
		"permitemptypasswords usepam strictmodes x11forwarding")
	global := globalOnly()
	common := slices.Concat(switches, global, strings.Fields("permitrootlogin authenticationmethods authorizedkeysfile authorizedkeysfile2 "+
		"allowusers allowgroups denyusers denygroups maxauthtries clientaliveinterval clientalivecountmax allowtcpforwarding"))
	rootLogins := strings.Fields("yes no prohibit-password without-password forced-commands-only")
	for _, d := range c.Directives {
		var why string
		switch {
		case d.Match != nil && slices.Contains(global, d.Key):
			why = "may not stand in a Match block"
		case slices.Contains(switches, d.Key) && !d.Is("yes") && !d.Is("no"):
			why = "must be yes or no"
		case d.Key == "permitrootlogin" && !slices.ContainsFunc(rootLogins, d.Is):
			why = "must be yes, no, prohibit-password or forced-commands-only"
		case !slices.Contains(common, d.Key) && slices.ContainsFunc(common, func(key string) bool { return suggest.Misspells(d.Key, key) }):
			why = "is misspelt"
		default:
			continue
		}
		return fmt.Sprintf("%s in /%s %s", d.Line[:strings.IndexAny(d.Line, " \t=")], d.File, why)
	}
	return ""
}
