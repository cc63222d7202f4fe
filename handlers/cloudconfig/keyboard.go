package cloudconfig

import (
	"cmp"
	"path"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/provision"
	"github.com/textaragent/textar-agent/internal/text/textedit"
)

func keyboardModule() module {
	return module{keys{"keyboard": object(keys{"layout": aText, "model": aText, "variant": aText, "options": aText})}, dispatch.Late, readKeyboard}
}

type keyboard struct {
	at                              value
	layout, model, variant, options string
}

func readKeyboard(doc fields) config {
	v := doc.get("keyboard")
	if !v.Given() {
		return nil
	}
	f := v.fields()
	word := func(key string) string {
		if f.get(key).Is("") && key != "layout" {
			return ""
		}
		return f.get(key).Word("a name of XKB's", "_-,:+()")
	}
	f.need(v, "layout")
	return keyboard{v, word("layout"), cmp.Or(word("model"), "pc105"), word("variant"), word("options")}
}

func (k keyboard) plan(p *planner) {
	const symbols = "usr/share/X11/xkb/symbols/"
	for layout := range strings.SplitSeq(k.layout, ",") {
		if layout, _, _ = strings.Cut(layout, "("); p.root.Exists(symbols+"us") && !p.root.Exists(symbols+layout) {
			p.refuse(k.at, "the layout is not in the root's /%s; give a name such as us, gb or de", path.Clean(symbols))
		}
	}
	command := []string{"localectl", "set-x11-keymap", k.layout, k.model, k.variant, k.options}
	switch p.root.Distro.Family {
	case provision.Debian:
		// Debian's localectl may not write this file, which both X and the console read.
		p.edit(k.at, "etc/default/keyboard", 0o644, func(old string) string {
			return textedit.SetLines(old, textedit.VariableName, `XKBMODEL="`+k.model+`"`, `XKBLAYOUT="`+k.layout+`"`, `XKBVARIANT="`+k.variant+`"`, `XKBOPTIONS="`+k.options+`"`)
		})
		if !p.root.Has("setupcon") && !p.software.lists("console-setup") {
			p.warn(k.at, "is set, but the console keeps its layout, since the root has no setupcon; add console-setup to packages")
			return
		}
		command = []string{"setupcon", "--force", "--keyboard-only", "--save"}
	case provision.Alpine:
		command = []string{"setup-keymap", k.layout, cmp.Or(k.variant, k.layout)}
	}
	if p.live(k.at, "running "+command[0]) {
		p.act(k.at, dispatch.Action{
			ID: "keyboard", Input: provision.Input(k.layout, k.model, k.variant, k.options), Summary: "switch the keyboard to the layout " + k.layout,
			Needs: command[:1], Run: provision.WithTools(func(t provision.Tools) error { return t.Run(command...) }),
		})
	}
}
