package cloudconfig

import (
	"errors"
	"regexp"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
)

// sudoRule is the part of sudoers(5) that follows a user's name. It catches
// slips at planning, when visudo may not run or be installed yet.
const sudoRule = `^` + sudoHosts + `=` + sudoCommand + `(,` + sudoCommand + `|:` + sudoHosts + `=` + sudoCommand + `)*(#.*)?$`

const (
	sudoHosts   = ` *!* *[^ ,=()#\\]+( *, *!* *[^ ,=()#\\]+)* *`
	sudoCommand = ` *(\([^():=]*(:[^():=]*)?\) *)?` + // run as
		`([A-Z_]+ *= *[^ ]+ +)*` + // options
		`((NO)?(PASSWD|EXEC|SETENV|FOLLOW|MAIL|INTERCEPT|LOG_INPUT|LOG_OUTPUT) *: *)*` + // tags
		`(sha\d+:[^ ]+ +)*(! *)*` + // digests
		`([A-Z][A-Z0-9_]*|list|(/|sudoedit )(\\.|[^\\,:#])*|\^.*\$.*) *`
)

// fullSudo is the default user's rule, and the commonest. It needs no check.
const fullSudo = "ALL=(ALL) NOPASSWD:ALL"

func (u *user) readSudo() {
	u.sudoAt = u.keys.get("sudo")
	switch on, isBool := u.sudoAt.AsBool(); {
	case !u.sudoAt.Present() && u.isDefault && u.name != "root":
		u.sudoAt, u.sudoRules = u.at, []string{fullSudo}
	case on:
		u.sudoAt.Fail(`must be a rule, such as "ALL=(ALL) NOPASSWD:ALL", a list of rules, or false`)
	case !isBool:
		u.sudoRules = u.sudoAt.sudoRules()
	}
}

func (p *planner) sudo(u *user) {
	v, rules := u.sudoAt, u.sudoRules
	// sudo skips a file with a dot in its name. No user name has a plus.
	file := "etc/sudoers.d/90-textar-" + strings.ReplaceAll(u.name, ".", "+")
	if len(rules) == 0 {
		if v.Present() && p.exists(file) {
			p.file(v, dispatch.File{Path: file, Kind: dispatch.Absent, Override: true})
		}
		return
	}

	who := u.name
	if strings.ToLower(who) != who || strings.ContainsAny(who, "@$") || !isLetter(who[0]) {
		who = `"` + who + `"` // or it might be read as an alias or a keyword
	}
	content := who + " " + strings.Join(rules, "\n"+who+" ") + "\n"
	if !p.exists("etc/sudoers.d") {
		p.file(v, dispatch.File{Path: "etc/sudoers.d", Kind: dispatch.Directory, Mode: 0o750, HasMode: true})
	}
	p.put(v, file, 0o440, content)
	// A missing /etc/sudoers is left for the package to bring.
	if p.exists("etc/sudoers") && !includesSudoersDir(p.read("etc/sudoers")) {
		p.edit(v, "etc/sudoers", 0o440, func(old string) string { return appendOnce(old, "#includedir /etc/sudoers.d\n") })
	}
	if !p.has("sudo") && !p.software.lists("sudo") {
		p.warn(v, "the root has no sudo; add it to packages")
	}
	if p.has("visudo") && !slices.Equal(rules, []string{fullSudo}) {
		p.act(v, dispatch.Action{
			ID: "sudo/" + u.name, Input: input(content), Summary: "check the sudo rules of " + u.name + " with visudo",
			Needs: []string{"visudo"}, Run: withTools(func(t tools) error { return visudo(t, content) }),
		})
	}
}

func (v value) sudoRules() (rules []string) {
	for _, item := range v.oneOrMore() {
		if v.r.sudoRule == nil {
			v.r.sudoRule = regexp.MustCompile(sudoRule)
		}
		rule := strings.TrimSpace(item.OneLine())
		if rule == "" {
			continue
		}
		// A last backslash would join the next rule to this one.
		if !v.r.sudoRule.MatchString(rule) || strings.HasSuffix(rule, `\`) {
			item.Fail(`is not a sudo rule; write what follows the user's name in sudoers, such as "ALL=(ALL) NOPASSWD:ALL"`)
		}
		rules = append(rules, rule)
	}
	return rules
}

func includesSudoersDir(sudoers string) bool {
	for line := range strings.Lines(sudoers) {
		f := strings.Fields(line)
		if len(f) >= 2 && (f[0] == "#includedir" || f[0] == "@includedir") && strings.Trim(f[1], `"/`) == "etc/sudoers.d" {
			return true
		}
	}
	return false
}

// visudo has the last word before the file is written, because one bad file
// stops older versions of sudo for everyone.
func visudo(t tools, content string) error {
	check := func(text string) error { return t.feed(text, "visudo", "-c", "-q", "-f", "-") }
	err := check(content)
	if exitCode(err) <= 0 {
		return err
	}
	if check("root ALL=(ALL) ALL\n") == nil {
		return errors.New("visudo rejects the rules, so no file was written; try them with visudo -c")
	}
	t.logf("this visudo cannot check its standard input, so the rules were checked only at planning")
	return t.ctx.Err()
}

func (u *user) readDoas() {
	for _, item := range u.keys.get("doas").oneOrMore() {
		rule := strings.TrimSpace(item.OneLine())
		if rule == "" || u.name == "" {
			continue
		}
		if err := checkDoas(rule, u.name); err != nil {
			item.Fail("%v", err)
		}
		u.doasRules = append(u.doasRules, rule)
	}
}

func (p *planner) doas(u *user) {
	v, rules := u.keys.get("doas"), u.doasRules
	if len(rules) == 0 {
		return
	}
	// The last rule that matches wins, so the rules go in together, in order.
	p.edit(v, "etc/doas.conf", 0o400, func(old string) string { return appendOnce(old, strings.Join(rules, "\n")+"\n") })
	if !p.has("doas") && !p.software.lists("doas") && !p.software.lists("opendoas") {
		p.warn(v, "the root has no doas; add it to packages")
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
		for seen := ""; len(words) > 0; {
			option := words[0]
			if !take("nopass", "nolog", "persist", "keepenv", "setenv") {
				break
			}
			if option == "setenv" {
				ok = ok && !strings.Contains(seen, option) && take("{")
				for operand() {
					continue
				}
				ok = ok && take("}")
			}
			if !strings.Contains(seen, option) {
				seen += option
			}
			ok = ok && (!strings.Contains(seen, "nopass") || !strings.Contains(seen, "persist"))
		}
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
		if ok = ok && operand(); take("args") {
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
