package login

import (
	"path"
	"slices"
	"strings"
)

// A Right says what sudo or doas lets a user do as root.
type Right string

// The rights.
const (
	WithoutPassword Right = "nopasswd" // any command
	WithPassword    Right = "passwd"   // any command
	SomeCommands    Right = "limited"  // only certain commands, or as other users
)

// maxDepth ends a loop of aliases.
const maxDepth = 8

// sudoers is /etc/sudoers with its includes followed.
type sudoers struct {
	seen    map[string]bool // the files
	aliases map[string][]string
	// rules hold what follows the list of users.
	rules []sudoLine
	// noPassword holds the lists of users that Defaults spares the password.
	noPassword [][]string
}

type sudoLine struct {
	users []string
	rest  string
}

func (s *survey) readSudoers(name string) {
	if s.sudoers.seen[name] {
		return
	}
	s.sudoers.seen[name] = true
	for line := range strings.Lines(strings.ReplaceAll(s.read(name), "\\\n", " ")) {
		f := strings.Fields(line)
		if len(f) < 2 {
			continue
		}
		included := strings.Trim(f[1], `"`)
		if !path.IsAbs(included) {
			included = path.Join("/", path.Dir(name), included)
		}
		switch included = path.Clean(included)[1:]; f[0] {
		case "@include", "#include":
			s.readSudoers(included)
		case "@includedir", "#includedir":
			s.readSudoersDir(included)
		default:
			s.sudoers.add(strings.Join(f, " "))
		}
	}
}

func (s *survey) readSudoersDir(dir string) {
	for _, name := range s.root.Glob(dir + "/*") {
		mode, owner, _, _ := s.root.Stat(name)
		switch {
		case strings.Contains(path.Base(name), ".") || strings.HasSuffix(name, "~"):
			s.caveat("sudo skips /" + name + ", as its name has a dot or ends in ~")
		case mode&0o002 != 0 || s.uids[owner] != "0" && owner != "":
			s.caveat("sudo skips /" + name + ", as others than root may write to it")
		default:
			s.readSudoers(name)
		}
	}
}

func (c *sudoers) add(line string) {
	line, _, _ = strings.Cut(line, " # ")
	line = strings.NewReplacer(" , ", ",", ", ", ",", " ,", ",").Replace(line)
	first, rest, _ := strings.Cut(line, " ")
	switch {
	case first[0] == '#' && (len(first) == 1 || first[1] < '0' || first[1] > '9'):
	case first == "User_Alias":
		for alias := range strings.SplitSeq(rest, ":") {
			name, members, _ := strings.Cut(strings.ReplaceAll(alias, " ", ""), "=")
			c.aliases[name] = strings.Split(members, ",")
		}
	case first == "Defaults" || strings.HasPrefix(first, "Defaults:"):
		if slices.Contains(strings.Split(rest, ","), "!authenticate") {
			users, some := strings.CutPrefix(first, "Defaults:")
			if !some {
				users = "ALL"
			}
			c.noPassword = append(c.noPassword, strings.Split(users, ","))
		}
	case !strings.HasSuffix(first, "_Alias") && !strings.HasPrefix(first, "Defaults"):
		c.rules = append(c.rules, sudoLine{strings.Split(first, ","), rest})
	}
}

// names reports whether a list takes in the user. Its last match decides.
func (c *sudoers) names(list []string, u user, depth int) (found bool) {
	for _, item := range list {
		item, negated := strings.CutPrefix(item, "!")
		members, isAlias := c.aliases[item]
		name := strings.Trim(item, `"`)
		group, isGroup := strings.CutPrefix(name, "%")
		if item == "ALL" || name == u.Name || name == "#"+u.UID || isGroup && slices.Contains(u.groups, group) ||
			isAlias && depth < maxDepth && c.names(members, u, depth+1) {
			found = !negated
		}
	}
	return found
}

func (s *survey) loadSudoers() {
	s.sudoers = &sudoers{seen: map[string]bool{}, aliases: map[string][]string{}}
	if s.exists("etc/sudoers") {
		s.readSudoers("etc/sudoers")
	} else { // the one that the package brings includes these
		s.readSudoersDir("etc/sudoers.d")
	}
}

func (s *survey) sudoRight(u user) (right Right) {
	if s.sudoers == nil {
		s.loadSudoers()
	}
	c := s.sudoers
	usual := WithPassword
	if slices.ContainsFunc(c.noPassword, func(users []string) bool { return c.names(users, u, 0) }) {
		usual = WithoutPassword
	}
	for _, rule := range c.rules {
		if c.names(rule.users, u, 0) {
			right = applyRule(right, usual, rule.rest)
		}
	}
	return right
}

// applyRule returns a user's right after one more rule, such as
// "ALL=(ALL) NOPASSWD: ALL". As in sudo, the last that matches wins.
func applyRule(right, tagged Right, rule string) Right {
	_, rest, _ := strings.Cut(rule, "=")
	asRoot := true
	for rest != "" {
		if rest = strings.TrimSpace(rest); strings.HasPrefix(rest, "(") {
			var runAs string
			runAs, rest, _ = strings.Cut(rest[1:], ")")
			runAs, _, _ = strings.Cut(strings.ReplaceAll(runAs, " ", ""), ":")
			users := strings.Split(runAs, ",")
			asRoot = !slices.Contains(users, "!root") && (slices.Contains(users, "ALL") || slices.Contains(users, "root"))
		}
		var command string
		command, rest, _ = strings.Cut(rest, ",")
		words := strings.Fields(strings.ReplaceAll(command, ":", " "))
		if slices.Contains(words, "NOPASSWD") {
			tagged = WithoutPassword
		} else if slices.Contains(words, "PASSWD") {
			tagged = WithPassword
		}
		switch {
		case len(words) == 0:
		case asRoot && words[len(words)-1] == "!ALL":
			right = ""
		case asRoot && words[len(words)-1] == "ALL" && !strings.Contains(command, "/"):
			right = tagged
		case right == "":
			right = SomeCommands
		}
	}
	return right
}

func (s *survey) doasRight(u user) (right Right) {
	if s.doas == nil {
		s.doas = [][]string{}
		for line := range strings.Lines(s.read("etc/doas.conf")) {
			line, _, _ = strings.Cut(line, "#")
			s.doas = append(s.doas, strings.Fields(line))
		}
	}
	for _, words := range s.doas {
		who := slices.IndexFunc(words, func(word string) bool {
			group, isGroup := strings.CutPrefix(word, ":")
			return word == u.Name || isGroup && slices.Contains(u.groups, group)
		})
		if who < 1 || slices.Contains(words[:who], "as") || slices.Contains(words[:who], "cmd") {
			continue
		}
		rest := strings.Join(words[who+1:], " ")
		switch everything := rest == "" || rest == "as root"; {
		case words[0] == "deny" && everything:
			right = ""
		case words[0] != "permit":
		case everything && slices.Contains(words[:who], "nopass"):
			right = WithoutPassword
		case everything:
			right = WithPassword
		case right == "":
			right = SomeCommands
		}
	}
	return right
}
