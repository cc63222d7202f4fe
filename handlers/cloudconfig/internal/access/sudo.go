package access

import (
	"errors"
	"regexp"
	"slices"
	"strings"
	"sync"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/internal/provision"
	"github.com/textaragent/textar-agent/internal/text/textedit"
)

// sudoRule is the part of sudoers(5) that follows a user's name. It catches
// slips at planning, when visudo may not run or be installed yet.
var sudoRule = sync.OnceValue(func() *regexp.Regexp {
	return regexp.MustCompile(`^` + sudoHosts + `=` + sudoCommand + `(,` + sudoCommand + `|:` + sudoHosts + `=` + sudoCommand + `)*(#.*)?$`)
})

const (
	sudoHosts   = ` *!* *[^ ,=()#\\]+( *, *!* *[^ ,=()#\\]+)* *`
	sudoCommand = ` *(\([^():=]*(:[^():=]*)?\) *)?` + // run as
		`([A-Z_]+ *= *[^ ]+ +)*` + // options
		`((NO)?(PASSWD|EXEC|SETENV|FOLLOW|MAIL|INTERCEPT|LOG_INPUT|LOG_OUTPUT) *: *)*` + // tags
		`(sha\d+:[^ ]+ +)*(! *)*` + // digests
		`([A-Z][A-Z0-9_]*|list|(/|sudoedit )(\\.|[^\\,:#])*|\^.*\$.*) *`
)

func (u *user) readSudo() {
	u.sudoAt = u.keys.Get("sudo")
	switch on, isBool := u.sudoAt.AsBool(); {
	case !u.sudoAt.Present() && u.isDefault && u.Name != "root":
		u.sudoAt, u.sudoRules = u.at, []string{provision.FullSudo}
	case on:
		u.sudoAt.Fail(`must be a rule, such as "ALL=(ALL) NOPASSWD:ALL", a list of rules, or false`)
	case !isBool:
		u.sudoRules = readSudoRules(u.sudoAt)
	}
}

// planSudo plans a user's rules, and returns the files that it has planned for them.
func planSudo(p *module.Plan, u *user) []dispatch.File {
	v, rules := u.sudoAt, u.sudoRules
	if len(rules) == 0 {
		if file := provision.SudoFile(u.Name); v.Present() && p.Root.Exists(file) {
			p.File(v, dispatch.File{Path: file, Kind: dispatch.Absent, Override: true})
		}
		return nil
	}
	content := provision.SudoText(u.Name, rules...)
	files := provision.SudoFiles(p.Root, u.Name, content)
	p.File(v, files...)
	if !p.Root.Has("sudo") && !p.Software.Lists("sudo") {
		p.Warn(v, "the root has no sudo; add it to packages")
	}
	if p.Root.Has("visudo") && !slices.Equal(rules, []string{provision.FullSudo}) {
		p.Act(v, dispatch.Action{
			ID: "sudo/" + u.Name, Input: provision.Input(content), Summary: "check the sudo rules of " + u.Name + " with visudo",
			Needs: []string{"visudo"}, Run: provision.WithTools(func(t provision.Tools) error { return visudo(t, content) }),
		})
	}
	return files
}

func readSudoRules(v document.Value) (rules []string) {
	for _, item := range v.OneOrMore() {
		rule := strings.TrimSpace(item.OneLine())
		if rule == "" {
			continue
		}
		// A last backslash would join the next rule to this one.
		if !sudoRule().MatchString(rule) || strings.HasSuffix(rule, `\`) {
			item.Fail(`is not a sudo rule; write what follows the user's name in sudoers, such as "ALL=(ALL) NOPASSWD:ALL"`)
		}
		rules = append(rules, rule)
	}
	return rules
}

// visudo has the last word before the file is written, because one bad file
// stops older versions of sudo for everyone.
func visudo(t provision.Tools, content string) error {
	check := func(text string) error { return t.Feed(text, "visudo", "-c", "-q", "-f", "-") }
	err := check(content)
	if provision.ExitCode(err) <= 0 {
		return err
	}
	if check("root ALL=(ALL) ALL\n") == nil {
		return errors.New("visudo rejects the rules, so no file was written; try them with visudo -c")
	}
	t.Logf("this visudo cannot check its standard input, so the rules were checked only at planning")
	return t.Ctx.Err()
}

func (u *user) readDoas() {
	for _, item := range u.keys.Get("doas").OneOrMore() {
		rule := strings.TrimSpace(item.OneLine())
		if rule == "" || u.Name == "" {
			continue
		}
		if err := checkDoas(rule, u.Name); err != nil {
			item.Fail("%v", err)
		}
		u.doasRules = append(u.doasRules, rule)
	}
}

func planDoas(p *module.Plan, u *user) {
	v, rules := u.keys.Get("doas"), u.doasRules
	if len(rules) == 0 {
		return
	}
	// The last rule that matches wins, so the rules go in together, in order.
	p.Edit(v, "etc/doas.conf", 0o400, func(old string) string { return textedit.AppendOnce(old, strings.Join(rules, "\n")+"\n") })
	if !p.Root.Has("doas") && !p.Software.Lists("doas") && !p.Software.Lists("opendoas") {
		p.Warn(v, "the root has no doas; add it to packages")
	}
}

// checkDoas follows doas.conf(5), where one bad line stops every rule.
func checkDoas(rule, name string) error {
	bad := errors.New("is not a doas rule; write permit|deny [options] user [as target] [cmd command [args ...]]")
	words, ok := doasWords(rule)
	take := func(choices ...string) bool {
		if len(words) == 0 || !slices.Contains(choices, words[0]) {
			return false
		}
		words = words[1:]
		return true
	}
	operand := func() bool {
		keywords := strings.Fields("permit deny nopass nolog persist keepenv setenv as cmd args { }")
		return len(words) > 0 && !slices.Contains(keywords, words[0]) && take(words[0])
	}
	if take("permit") {
		seen := map[string]bool{}
		for len(words) > 0 {
			option := words[0]
			if !take("nopass", "nolog", "persist", "keepenv", "setenv") {
				break
			}
			if option == "setenv" {
				ok = ok && !seen[option] && take("{")
				for operand() {
					continue
				}
				ok = ok && take("}")
			}
			seen[option] = true
		}
		ok = ok && (!seen["nopass"] || !seen["persist"])
	} else if !take("deny") {
		return bad
	}
	if ok && !take(name) {
		return errors.New("must name this user after permit or deny and the options")
	}
	if take("as") {
		ok = ok && operand()
	}
	if take("cmd") {
		ok = ok && operand()
		if take("args") {
			for operand() {
				continue
			}
		}
	}
	if !ok || len(words) > 0 {
		return bad
	}
	return nil
}

// doasWords splits a rule. Quotes and backslashes stay in the words, so a
// quoted word is never taken for a keyword.
func doasWords(rule string) (words []string, ok bool) {
	var word []rune
	var quoted, escaped bool
	for _, r := range rule + " " {
		if !quoted && !escaped && strings.ContainsRune(" {}#", r) {
			if len(word) > 0 {
				words, word = append(words, string(word)), nil
			}
			if r == '#' {
				break
			}
			if r != ' ' {
				words = append(words, string(r))
			}
			continue
		}
		word = append(word, r)
		quoted = quoted != (r == '"' && !escaped)
		escaped = r == '\\' && !escaped
	}
	return words, len(word) == 0
}
