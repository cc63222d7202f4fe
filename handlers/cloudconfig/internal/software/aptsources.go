package software

import (
	"cmp"
	"fmt"
	"path"
	"strconv"
	"strings"

	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/internal/provision"
	"github.com/textaragent/textar-agent/internal/text/textedit"
	"github.com/textaragent/textar-agent/internal/text/yamldoc"
)

const aptSourcesDir = "etc/apt/sources.list.d"

// An aptSource is one item of apt.sources.
type aptSource struct {
	at document.Value
	// name tells it from the other sources of its file, and is fit for a file name.
	name string
	// file has no extension yet.
	file, source   string
	key            aptKey
	deb822, append bool
}

func readAptSources(v document.Value) (all []aptSource) {
	isList := func(v document.Value) bool { return v.IsList() && v.Shape.Item != nil }
	for _, p := range v.Where(func(v document.Value) bool { return !isList(v) }).Entries() {
		all = append(all, readAptSource(p.Val, p.Key, p.Key.Raw()))
	}
	// The older form is a list, whose items share a file unless they name one.
	for i, item := range v.Where(isList).Items() {
		all = append(all, readAptSource(item, item.Piece("cloud_config_sources"), "apt_sources-"+strconv.Itoa(i)))
	}
	return all
}

func readAptSource(v, filename document.Value, name string) aptSource {
	f := v.Fields()
	if f.Get("filename").Given() {
		filename = f.Get("filename")
	}
	s := aptSource{
		at: f.Get("source"), name: fileWord(name), file: readSourceFile(filename),
		source: strings.TrimSpace(f.Get("source").Text()), key: readAptKey(f), append: f.Get("append").Bool(true),
	}
	switch ppa, isPPA := strings.CutPrefix(s.source, "ppa:"); {
	case s.source == "":
		if !s.key.at.Given() && (v.IsMap() || !v.Given()) {
			v.Fail("needs the key source, key or keyid")
		}
	case isPPA:
		owner, archive, _ := strings.Cut(ppa, "/")
		archive = cmp.Or(strings.TrimPrefix(archive, "ubuntu/"), "ppa")
		if !yamldoc.IsWord(owner, "+.-") || !yamldoc.IsWord(archive, "+.-") || owner[0] == '.' || archive[0] == '.' {
			s.at.Fail("must be ppa:OWNER/NAME")
		}
		s.key.at, s.key.ppaOwner, s.key.ppaName = cmp.Or(s.key.at, s.at), owner, archive
	case usesKeyFile(s.source) && !s.key.at.Given():
		s.at.Fail("uses $KEY_FILE, but has no key or keyid beside it")
	default:
		s.deb822 = isDeb822(s.at, withExamples(s.source))
	}
	return s
}

// readSourceFile reads the name of a file of sources, and returns its path with no extension.
func readSourceFile(v document.Value) string {
	// apt skips files with other characters in their names.
	file := strings.TrimSuffix(strings.TrimSuffix(v.Word("a file name that apt reads", "_.-/"), ".list"), ".sources")
	if !path.IsAbs(file) {
		if strings.Contains(file, "/") {
			v.Fail("must be a plain file name, or a path that starts with /")
		}
		file = aptSourcesDir + "/" + file
	}
	return v.Piece(file).RootPath()
}

// fileWord replaces the characters that apt does not take in a file's name.
func fileWord(name string) string {
	return strings.Map(func(r rune) rune {
		if module.IsAlnum(r) || r == '.' || r == '-' {
			return r
		}
		return '_'
	}, name[:min(len(name), 100)])
}

func usesKeyFile(source string) bool {
	return module.Expand(source, aptVariables{"KEY_FILE": ""}.lookup) != source
}

// aptVariables gives the values of $RELEASE and its like, by their names in
// upper case. One that the root does not tell is "".
type aptVariables map[string]string

func (vars aptVariables) lookup(name string) (string, bool) {
	if name == strings.ToLower(name) {
		name = strings.ToUpper(name)
	}
	with, known := vars[name]
	return with, known
}

// fill expands the variables in text.
func (vars aptVariables) fill(p *module.Plan, at document.Value, text string) string {
	return module.Expand(text, func(name string) (string, bool) {
		with, known := vars.lookup(name)
		if known && with == "" {
			p.Refuse(at, "the root does not tell what $%s is; write it out", name)
		}
		return with, known
	})
}

// withExamples fills in the variables well enough for text to be checked with no root.
func withExamples(text string) string {
	return module.Expand(text, aptVariables{"MIRROR": "http://a", "PRIMARY": "http://a", "SECURITY": "http://a"}.lookup)
}

func (s aptSource) plan(p *module.Plan, work *Work, vars aptVariables) {
	source := s.source
	if s.key.ppaOwner != "" {
		if p.Root.Distro.UbuntuCodename == "" {
			p.Refuse(s.at, "a PPA has packages for Ubuntu's releases only, and the root is not one; give a deb line for one of them, with its keyid")
		}
		source = fmt.Sprintf("deb [signed-by=$KEY_FILE] %s/%s/%s/ubuntu %s main", p.Outside.PPAs, s.key.ppaOwner, s.key.ppaName, p.Root.Distro.UbuntuCodename)
	}
	if s.key.at.Given() {
		file := s.keyFile(p, work, usesKeyFile(source))
		s.key.plan(p, work, file)
		vars["KEY_FILE"] = "/" + file
	}
	if source == "" {
		return
	}

	source = vars.fill(p, s.at, source) + "\n"
	file, otherForm := s.file+".list", s.file+".sources"
	if s.deb822 {
		// A blank line keeps the stanza apart from the one before it.
		file, otherForm, source = otherForm, file, "\n"+source
	}
	work.sources = append(work.sources, source)
	public := hideLogins(p, s.at, "source-"+s.name, source)
	f := provision.WholeFile(file, 0o644, public)
	if s.append {
		f = p.Root.EditedFile(file, 0o644, func(old string) string { return textedit.SetBlock(withoutUnmarked(old, source), s.label(), public) })
	}
	p.File(s.at, privateIfSecret(secretIfCredentials(f, source+p.Root.Read(file)), public))
	if strings.Contains(p.Root.Read(otherForm), textedit.BlockStart(s.label())) {
		p.Edit(s.at, otherForm, 0o644, func(old string) string { return textedit.SetBlock(old, s.label(), "") })
	}
}

// label marks the source's block, so that an edited source replaces it.
func (s aptSource) label() string { return "source " + s.name }

// withoutUnmarked removes a source from a file that has no blocks of ours yet,
// since apt complains of a repeat.
func withoutUnmarked(old, source string) string {
	if strings.Contains(old, textedit.BlockMark) {
		return old
	}
	return strings.Replace("\n"+textedit.EndLine(old), "\n"+strings.TrimPrefix(source, "\n"), "\n", 1)[1:]
}

// keyFile names the key after the file of sources. Where several sources share
// that, all but the first add their own name.
func (s aptSource) keyFile(p *module.Plan, work *Work, forThisSource bool) string {
	name := "etc/apt/trusted.gpg.d/" + path.Base(s.file)
	if forThisSource {
		name = "etc/apt/keyrings/" + path.Base(s.file)
	}
	above, _, _ := strings.Cut(p.Root.Read(s.file+".list")+p.Root.Read(s.file+".sources"), textedit.BlockStart(s.label()))
	if strings.Contains(above, textedit.BlockMark) || work.keyFiles[name+".asc"] {
		name += "-" + s.name
	}
	return name + ".asc"
}

// isDeb822 tells the two forms of sources.list(5) apart, and reports text that
// is neither, since one bad line stops apt altogether.
func isDeb822(v document.Value, source string) bool {
	if strings.ContainsFunc(source, func(r rune) bool { return yamldoc.IsControl(r) && r != '\n' && r != '\t' }) {
		v.Fail("holds a control character; remove it")
	}
	if lower := "\n" + strings.ToLower(source); strings.Contains(lower, "\ntypes:") {
		if !strings.Contains(lower, "\nuris:") || !strings.Contains(lower, "\nsuites:") {
			v.Fail("needs the fields Types, URIs and Suites")
		}
		return true
	}
	for line := range strings.Lines(source) {
		line, _, _ = strings.Cut(line, "#")
		if uri, _ := debLine(line); uri == "" && strings.TrimSpace(line) != "" {
			v.Fail(`must be "deb [options] URI suite components", a deb822 stanza, or ppa:OWNER/NAME`)
			break
		}
	}
	return false
}

// debLine returns the URI and suite of a one-line source, or nothing.
func debLine(line string) (uri, suite string) {
	kind := textedit.FirstField(line)
	line = strings.TrimSpace(strings.TrimPrefix(strings.TrimSpace(line), kind))
	if strings.HasPrefix(line, "[") {
		_, line, _ = strings.Cut(line, "]")
	}
	f := strings.Fields(line)
	// An exact path takes no components, and a suite needs some.
	if kind != "deb" && kind != "deb-src" || len(f) < 2 || !strings.Contains(f[0], ":") || strings.HasSuffix(f[1], "/") != (len(f) == 2) {
		return "", ""
	}
	return f[0], f[1]
}
