package system

import (
	"cmp"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/shape"
	"github.com/textaragent/textar-agent/internal/provision"
	"github.com/textaragent/textar-agent/internal/text/textedit"
)

// Keyboard returns the module for the keyboard layout.
func Keyboard() module.Module {
	return module.New(shape.Keys{"keyboard": shape.Object(shape.Keys{"layout": shape.Text, "model": shape.Text, "variant": shape.Text, "options": shape.Text})}, dispatch.Late, readKeyboard)
}

type keyboard struct {
	at                              document.Value
	layout, model, variant, options string
}

func readKeyboard(doc document.Fields) module.Config {
	v := doc.Get("keyboard")
	if !v.Given() {
		return nil
	}
	f := v.Fields()
	word := func(key string) string {
		if f.Get(key).Is("") && key != "layout" {
			return ""
		}
		return f.Get(key).Word("a name of XKB's", "_-,:+()")
	}
	f.Need(v, "layout")
	return keyboard{v, word("layout"), cmp.Or(word("model"), "pc105"), word("variant"), word("options")}
}

func (k keyboard) Plan(p *module.Plan) {
	const symbols = "usr/share/X11/xkb/symbols"
	for layout := range strings.SplitSeq(k.layout, ",") {
		layout, _, _ = strings.Cut(layout, "(")
		if p.Root.Exists(symbols+"/us") && !p.Root.Exists(symbols+"/"+layout) {
			p.Refuse(k.at, "the layout is not in the root's /%s; give a name such as us, gb or de", symbols)
		}
	}
	command := []string{"localectl", "set-x11-keymap", k.layout, k.model, k.variant, k.options}
	switch p.Root.Distro.Family {
	case provision.Debian:
		// Debian's localectl may not write this file, which both X and the console read.
		p.Edit(k.at, "etc/default/keyboard", 0o644, func(old string) string {
			return textedit.SetLines(old, textedit.VariableName, `XKBMODEL="`+k.model+`"`, `XKBLAYOUT="`+k.layout+`"`, `XKBVARIANT="`+k.variant+`"`, `XKBOPTIONS="`+k.options+`"`)
		})
		if !p.Root.Has("setupcon") && !p.Software.Lists("console-setup") {
			p.Warn(k.at, "is set, but the console keeps its layout, since the root has no setupcon; add console-setup to packages")
			return
		}
		command = []string{"setupcon", "--force", "--keyboard-only", "--save"}
	case provision.Alpine:
		command = []string{"setup-keymap", k.layout, cmp.Or(k.variant, k.layout)}
	}
	if p.Live(k.at, "running "+command[0]) {
		p.Act(k.at, dispatch.Action{
			ID: "keyboard", Input: provision.Input(k.layout, k.model, k.variant, k.options), Summary: "switch the keyboard to the layout " + k.layout,
			Needs: command[:1], Run: provision.WithTools(func(t provision.Tools) error { return t.Run(command...) }),
		})
	}
}
