package system

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/shape"
	"github.com/textaragent/textar-agent/internal/provision"
	"github.com/textaragent/textar-agent/internal/text/textedit"
)

// Locale returns the module for the locale.
func Locale() module.Module {
	return module.New(shape.Keys{"locale": shape.Text, "locale_configfile": shape.Text}, dispatch.Late, readLocale)
}

func readLocale(doc document.Fields) module.Config {
	v, where := doc.Get("locale"), doc.Get("locale_configfile")
	file := where.RootPath()
	if on, isBool := v.AsBool(); isBool || !v.Given() {
		if on {
			v.Fail("must name a locale, such as en_US.UTF-8")
		} else if where.Given() {
			where.Warn("does nothing without locale")
		}
		return nil
	}
	name := v.Word("a locale", "_.@-")
	if name == "" {
		return nil
	}
	return module.PlanFunc(func(p *module.Plan) { planLocale(p, v, name, file) })
}

func planLocale(p *module.Plan, v document.Value, name, file string) {
	assign := "LANG="
	switch {
	case file != "":
	case p.Root.Distro.Family == provision.Debian:
		file = "etc/default/locale"
	case p.Root.Distro.Family == provision.Alpine:
		file, assign = "etc/profile.d/50-textar-locale.sh", "export LANG="
	default:
		file = "etc/locale.conf"
	}
	p.Edit(v, file, 0o644, func(old string) string {
		return textedit.SetLines(old, textedit.VariableName, assign+name)
	})
	if name != "C" && name != "POSIX" && !strings.HasPrefix(name, "C.") {
		generateLocale(p, v, name)
	}
}

// generateLocale compiles a locale, where the distribution ships only sources.
func generateLocale(p *module.Plan, v document.Value, name string) {
	installed := p.Root.Has("locale-gen")
	if !installed && !p.Software.Lists("locales") {
		if p.Root.Distro.Family == provision.Debian && !p.Software.Lists("locales-all") {
			p.Warn(v, "is set but not generated, because the root has no locale-gen; add locales to packages")
		}
		return
	}
	// glibc takes en_US.utf8 for en_US.UTF-8.
	key := func(line string) string {
		return strings.ToLower(strings.ReplaceAll(textedit.FirstField(line), "-", ""))
	}
	_, charset, _ := strings.Cut(name, ".")
	charset, _, _ = strings.Cut(charset, "@")
	if key(charset) == "utf8" {
		charset = "UTF-8"
	}
	entry := name + " " + cmp.Or(charset, "ISO-8859-1")
	if supported := p.Root.Read("usr/share/i18n/SUPPORTED"); supported != "" {
		lines := strings.Split(supported, "\n")
		base, _, _ := strings.Cut(name, ".")
		if i := slices.IndexFunc(lines, func(line string) bool { return key(line) == key(name) }); i >= 0 {
			entry = strings.TrimSpace(lines[i])
		} else if charset == "" || !p.Root.Exists("usr/share/i18n/locales/"+base) {
			p.Refuse(v, "is not in the root's /usr/share/i18n/SUPPORTED; give a name such as en_US.UTF-8")
			return
		}
	}
	list := p.Root.EditedFile("etc/locale.gen", 0o644, func(old string) string { return textedit.SetLines(old, key, entry) })
	var needs []string
	list.Part, list.Line = v.PartIndex(), v.Line
	if installed {
		needs = []string{"locale-gen"}
		p.File(v, list)
	} else {
		p.AfterPackages("locale.gen", "list the locale to generate", list)
	}
	p.Act(v, dispatch.Action{
		ID: "locale", Input: provision.Input(entry), Summary: "generate the locale " + name, Needs: needs,
		Run: provision.WithTools(func(t provision.Tools) error {
			if err := t.Run("locale-gen"); err != nil {
				return err
			}
			// locale-gen exits with 0 even for a name that it cannot compile.
			if err := t.Run("sh", "-c", `[ -z "$(LC_ALL=$1 locale charmap 2>&1 >/dev/null)" ]`, "sh", name); err != nil {
				return fmt.Errorf("locale-gen did not make it; give a name from /usr/share/i18n/SUPPORTED: %w", err)
			}
			return nil
		}),
	})
}
