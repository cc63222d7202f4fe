package system

import (
	"cmp"
	"fmt"
	"maps"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/shape"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/software"
	"github.com/textaragent/textar-agent/internal/provision"
	"github.com/textaragent/textar-agent/internal/text/textedit"
	"github.com/textaragent/textar-agent/internal/text/yamldoc"
)

// Rsyslog returns the module for rsyslog's configuration.
func Rsyslog() module.Module {
	configs := shape.ListOf(shape.Either(shape.Text, shape.Object(shape.Keys{"filename": shape.Text, "content": shape.Text})))
	return module.New(shape.Keys{"rsyslog": shape.Either(configs, shape.Object(shape.Keys{
		"configs": configs, "remotes": shape.MapOf(shape.Text), "config_dir": shape.Text, "config_filename": shape.Text,
		"service_reload_command": module.CommandShape(), "install_rsyslog": shape.Bool, "packages": shape.OneOrMore(shape.Text), "check_exe": shape.Text,
	}))}, dispatch.Late, readRsyslog)
}

type rsyslog struct {
	at document.Value
	// files holds the content of each file, by its path.
	files           map[string][]string
	reload, program string
	// packages is empty unless they are to be installed.
	packages []string
}

func readRsyslog(doc document.Fields) module.Config {
	v := doc.Get("rsyslog")
	f := document.Fields{}
	for _, layer := range v.Layers() {
		if layer.IsList() {
			f.Merge(document.Fields{"configs": layer}) // the older form is this list alone
		} else {
			f.Merge(layer.Fields())
		}
	}
	c := rsyslog{at: v, files: map[string][]string{}, program: cmp.Or(f.Get("check_exe").Word("a program", "-_./"), "rsyslogd")}
	dir, usual := cmp.Or(f.Get("config_dir").RootPath(), "etc/rsyslog.d"), f.Get("config_filename")
	add := func(name document.Value, content string) {
		file := cmp.Or(name.Word("a file name", "-_./"), "20-cloud-config.conf")
		if !path.IsAbs(file) {
			file = dir + "/" + file
		}
		file = v.Piece(file).RootPath()
		if file != "" {
			c.files[file] = append(c.files[file], textedit.EndLine(content))
		}
	}
	for _, item := range f.Get("configs").Items() {
		if !item.IsMap() {
			add(usual, item.Text())
		} else if file := item.Fields(); file.Need(item, "content") {
			add(cmp.Or(file.Get("filename"), usual), file.Get("content").Text())
		}
	}
	for _, remote := range f.Get("remotes").Entries() {
		if remote.Val.Given() {
			add(usual, readForwardingRule(remote.Val)+" # "+remote.Key.OneLine())
		}
	}
	if reload := f.Get("service_reload_command"); !reload.Is("auto") {
		c.reload = module.ReadCommand(reload)
	}
	c.packages = f.Get("packages").OneOrMore().Map(func(item document.Value) string { return software.ReadPackage(item).Name })
	if !f.Get("install_rsyslog").Bool(false) {
		c.packages = nil
	} else if len(c.packages) == 0 {
		c.packages = []string{"rsyslog"}
	}
	if len(c.files)+len(c.packages) == 0 {
		return nil
	}
	return c
}

// readForwardingRule reads "[selector] [@|@@]host[:port]", and fills in what is left out.
func readForwardingRule(v document.Value) string {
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

func (c rsyslog) Prepare(p *module.Plan) {
	for _, name := range c.packages {
		if !p.Root.Has(c.program) && !p.Software.Lists(name) {
			p.Software.Add(c.at, name)
		}
	}
}

func (c rsyslog) Plan(p *module.Plan) {
	decides := []string{c.reload}
	for _, name := range slices.Sorted(maps.Keys(c.files)) {
		text := strings.Join(c.files[name], "")
		f := provision.WholeFile(name, 0o644, text)
		// rsyslog reads its configuration while it is still root.
		if mayHoldSecret(text) {
			f.Mode, f.Secret = 0o600, true
		}
		p.File(c.at, f)
		decides = append(decides, name, text)
	}
	switch {
	case len(c.files) == 0:
	case !p.Root.Has(c.program) && len(c.packages) == 0 && !p.Software.Lists("rsyslog"):
		p.Warn(c.at, "the root has no %s, so nothing reads these files; set install_rsyslog: true", c.program)
	case !p.Live(c.at, "restarting rsyslog"):
	case c.reload == "" && !p.Root.BootedWithSystemd():
		p.Warn(c.at, "the system does not run systemd, so set service_reload_command, or restart rsyslog yourself")
	default:
		p.Act(c.at, dispatch.Action{ID: "rsyslog", Input: provision.Input(decides...), Summary: "check rsyslog's configuration, and restart it", Run: provision.WithTools(c.restart)})
	}
}

// mayHoldSecret reports whether a configuration has more than plain rules. A token has
// no fixed form, but can only stand in a quoted template or parameter, after a module
// or a database as in ":ommysql:" and ">", or in a directive that is named for it.
func mayHoldSecret(text string) bool {
	return regexp.MustCompile(`(?i)["'>]|:om|pwd|password|secret|token|community`).MatchString(text)
}

func (c rsyslog) restart(t provision.Tools) error {
	// rsyslog starts even with a broken configuration, and skips the broken lines.
	if err := t.Run("rsyslogd", "-N1"); provision.ExitCode(err) > 0 {
		return fmt.Errorf("rsyslog rejects its configuration: %w", err)
	}
	if c.reload != "" {
		return t.Exec(t.Ctx, dispatch.Command{Script: module.ShellScript(c.reload)})
	}
	return t.Run("systemctl", "restart", "rsyslog.service")
}
