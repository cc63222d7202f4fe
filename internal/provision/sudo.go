package provision

import (
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/text/textedit"
)

// FullSudo is the default user's rule, and the commonest. It needs no check.
const FullSudo = "ALL=(ALL) NOPASSWD:ALL"

// SudoFile returns the path of a user's rules.
func SudoFile(user string) string {
	// sudo skips a file with a dot in its name. No user name has a plus.
	return "etc/sudoers.d/90-textar-" + strings.ReplaceAll(user, ".", "+")
}

// SudoText returns the lines of sudoers that give a user one or more rules.
func SudoText(user string, rules ...string) string {
	if strings.ToLower(user) != user || strings.ContainsAny(user, "@$") || user[0] < 'a' {
		user = `"` + user + `"` // or it might be read as an alias or a keyword
	}
	return user + " " + strings.Join(rules, "\n"+user+" ") + "\n"
}

// SudoFiles returns a user's [SudoFile], and what it takes for sudo to read it.
// The content is a [SudoText], which may have comments before it.
func SudoFiles(root *Root, user, content string) (files []dispatch.File) {
	if !root.Exists("etc/sudoers.d") {
		files = append(files, dispatch.File{Path: "etc/sudoers.d", Kind: dispatch.Directory, Mode: 0o750, HasMode: true})
	}
	files = append(files, WholeFile(SudoFile(user), 0o440, content))
	// A missing /etc/sudoers is left for the package to bring.
	if root.Exists("etc/sudoers") && !includesSudoersDir(root.Read("etc/sudoers")) {
		files = append(files, root.EditedFile("etc/sudoers", 0o440, func(old string) string { return textedit.AppendOnce(old, "#includedir /etc/sudoers.d\n") }))
	}
	return files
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
