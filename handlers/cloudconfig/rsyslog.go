package cloudconfig

import (
	"cmp"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/provision"
	"github.com/textaragent/textar-agent/internal/text/textedit"
	"github.com/textaragent/textar-agent/internal/text/yamldoc"
)

func rsyslogModule() module {
	configs := listOf(either(aText, object(keys{"filename": aText, "content": aText})))
	return module{keys{"rsyslog": either(configs, object(keys{
		"configs": configs, "remotes": mapOf(aText), "config_dir": aText, "config_filename": aText,
		"service_reload_command": aCommand(), "install_rsyslog": aBool, "packages": oneOrMore(aText), "check_exe": aText,
	}))}, dispatch.Late, readRsyslog}
}

type rsyslog struct {
	at value
	// files holds the content of each file, by its path.
	files           map[string][]string
	reload, program string
	// packages is empty unless they are to be installed.
	packages []string
}

func readRsyslog(doc fields) config {
	v := doc.get("rsyslog")
	f := fields{}
	for _, layer := range v.layers() {
		if layer.IsList() {
			f.merge(fields{"configs": layer}) // the older form is this list alone
		} else {
			f.merge(layer.fields())
		}
	}
	c := rsyslog{at: v, files: map[string][]string{}, program: cmp.Or(f.get("check_exe").Word("a program", "-_./"), "rsyslogd")}
	dir, usual := cmp.Or(f.get("config_dir").rootPath(), "etc/rsyslog.d"), f.get("config_filename")
	add := func(name value, content string) {
		file := cmp.Or(name.Word("a file name", "-_./"), "20-cloud-config.conf")
		if !path.IsAbs(file) {
			file = dir + "/" + file
		}
		if file = v.part(file).rootPath(); file != "" {
			c.files[file] = append(c.files[file], textedit.EndLine(content))
		}
	}
	for _, item := range f.get("configs").list() {
		if !item.IsMap() {
			add(usual, item.Text())
		} else if file := item.fields(); file.need(item, "content") {
			add(cmp.Or(file.get("filename"), usual), file.get("content").Text())
		}
	}
	for _, remote := range f.get("remotes").pairs() {
		if remote.val.Given() {
			add(usual, remote.val.forwardingRule()+" # "+remote.key.OneLine())
		}
	}
	if reload := f.get("service_reload_command"); !reload.Is("auto") {
		c.reload = reload.shellCommand()
	}
	var packages []string
	for _, item := range f.get("packages").oneOrMore() {
		packages = append(packages, item.pkg().name)
	}
	if f.get("install_rsyslog").Bool(false) {
		if c.packages = packages; len(packages) == 0 {
			c.packages = []string{"rsyslog"}
		}
	}
	if len(c.files)+len(c.packages) == 0 {
		return nil
	}
	return c
}

// forwardingRule reads "[selector] [@|@@]host[:port]", and fills in what is left out.
func (v value) forwardingRule() string {
	line, _, _ := strings.Cut(v.OneLine(), "#")
	words := strings.Fields(line)
	if len(words) == 1 {
		words = []string{"*.*", words[0]}
	}
	if len(words) != 2 || !yamldoc.IsWord(strings.TrimPrefix(strings.TrimPrefix(words[1], "@"), "@"), "-._:[]") {
		if v.IsScalar() {
			v.Fail("must be [selector] [@|@@]host[:port], such as *.* @@logs.example.com:514")
		}
		return ""
	}
	return words[0] + " @" + strings.TrimPrefix(words[1], "@")
}

func (c rsyslog) prepare(p *planner) {
	for _, name := range c.packages {
		if !p.root.Has(c.program) && !p.software.lists(name) {
			p.software.add(c.at, name)
		}
	}
}

func (c rsyslog) plan(p *planner) {
	decides := []string{c.reload}
	for _, name := range slices.Sorted(maps.Keys(c.files)) {
		text := strings.Join(c.files[name], "")
		f, lower := provision.WholeFile(name, 0o644, text), strings.ToLower(text)
		// rsyslog reads its configuration while it is still root.
		if strings.Contains(lower, "pwd") || strings.Contains(lower, "password") {
			f.Mode, f.Secret = 0o600, true
		}
		p.file(c.at, f)
		decides = append(decides, name, text)
	}
	switch {
	case len(c.files) == 0:
	case !p.root.Has(c.program) && len(c.packages) == 0 && !p.software.lists("rsyslog"):
		p.warn(c.at, "the root has no %s, so nothing reads these files; set install_rsyslog: true", c.program)
	case !p.live(c.at, "restarting rsyslog"):
	case c.reload == "" && !p.root.BootedWithSystemd():
		p.warn(c.at, "the system does not run systemd, so set service_reload_command, or restart rsyslog yourself")
	default:
		p.act(c.at, dispatch.Action{ID: "rsyslog", Input: provision.Input(decides...), Summary: "check rsyslog's configuration, and restart it", Run: provision.WithTools(c.restart)})
	}
}

func (c rsyslog) restart(t provision.Tools) error {
	// rsyslog starts even with a broken configuration, and skips the broken lines.
	if err := t.Run("rsyslogd", "-N1"); provision.ExitCode(err) > 0 {
		return fmt.Errorf("rsyslog rejects its configuration: %w", err)
	}
	if c.reload != "" {
		return t.Exec(t.Ctx, dispatch.Command{Script: shellScript(c.reload)})
	}
	return t.Run("systemctl", "restart", "rsyslog.service")
}
