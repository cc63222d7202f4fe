package system

import (
	"io/fs"
	"path"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/shape"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/software"
	"github.com/textaragent/textar-agent/internal/provision"
	"github.com/textaragent/textar-agent/internal/text/textedit"
)

// An ntpClient is a time daemon. Its files and units differ by distribution;
// the first of each is the one to expect where it is not installed yet.
type ntpClient struct {
	name, pkg    string
	programs     []string
	files, units []string
}

func ntpClients(root *provision.Root) []ntpClient {
	words := strings.Fields
	chrony := ntpClient{"chrony", "chrony", words("chronyd"), words("etc/chrony.conf etc/chrony/chrony.conf"), words("chronyd chrony")}
	ntp := ntpClient{"ntp", "ntp", words("ntpq"), words("etc/ntp.conf etc/ntpsec/ntp.conf"), words("ntpd ntpsec ntp")}
	open := ntpClient{"openntpd", "openntpd", words("ntpctl"), words("etc/ntpd.conf etc/openntpd/ntpd.conf"), words("openntpd")}
	if root.Distro.Family == provision.Debian || root.Distro.Family == provision.Alpine {
		slices.Reverse(chrony.files)
	}
	if root.Distro.Family == provision.Debian {
		// These names are the units' own there, and systemctl will not enable an alias.
		chrony.units, ntp.units, ntp.pkg = words("chrony"), words("ntpsec ntp"), "ntpsec"
		slices.Reverse(ntp.files)
		slices.Reverse(open.files)
	}
	return []ntpClient{chrony, ntp, open, {
		timesyncd, timesyncd, words("/usr/lib/systemd/systemd-timesyncd /lib/systemd/systemd-timesyncd"),
		words("etc/systemd/timesyncd.conf.d/50-textar-agent.conf"), words(timesyncd),
	}}
}

const timesyncd = "systemd-timesyncd"

// NTP returns the module for the time daemon.
func NTP() module.Module {
	hosts := shape.OneOrMore(shape.Text)
	return module.New(shape.Keys{"ntp": shape.Object(shape.Keys{
		"enabled": shape.Bool, "ntp_client": shape.OneOf("auto", "chrony", "ntp", "openntpd", timesyncd),
		"servers": hosts, "pools": hosts, "peers": hosts, "allow": hosts, "config": shape.Unsupported("write the client's file with write_files, and restart it from runcmd"),
	})}, dispatch.Late, readNTP)
}

// timeSync is what the key ntp comes to.
type timeSync struct {
	at                           document.Value
	keys                         document.Fields
	clientName                   string
	servers, pools, peers, allow []string

	// These are settled by Prepare.
	client    ntpClient
	installed bool
	absent    bool // and cannot be installed
}

func readNTP(doc document.Fields) module.Config {
	v := doc.Get("ntp")
	f := v.Fields()
	hosts := func(key string) []string { return f.Get(key).Words("a host name or address", "-._:/%") }
	s := &timeSync{
		at: v, keys: f, clientName: f.Get("ntp_client").Chosen(),
		servers: hosts("servers"), pools: hosts("pools"), peers: hosts("peers"), allow: hosts("allow"),
	}
	// Even an empty key asks for a client.
	if !v.Present() || !f.Get("enabled").Bool(true) {
		return nil
	}
	return s
}

// Prepare picks the client, and adds it to the packages if it is missing.
func (s *timeSync) Prepare(p *module.Plan) {
	v, name := s.at, s.clientName
	clients := ntpClients(p.Root)
	if name != "" && name != "auto" {
		clients = slices.DeleteFunc(clients, func(c ntpClient) bool { return c.name != name })
	}
	listed := func(c ntpClient) bool { return p.Software.Lists(c.pkg) || p.Software.Lists(c.name) }
	installed := func(c ntpClient) bool { return slices.ContainsFunc(c.programs, p.Root.Has) }
	// A client under packages is about to displace the one that is installed.
	i := slices.IndexFunc(clients, listed)
	if i < 0 {
		i = max(0, slices.IndexFunc(clients, installed))
	}
	s.client, s.installed = clients[i], installed(clients[i])
	switch {
	case s.installed || listed(s.client):
	case !software.CanInstall(p.Root):
		// Unless more is asked for, a drop-in suits whatever system is to come.
		if len(s.peers)+len(s.allow) == 0 {
			s.client = clients[len(clients)-1]
		}
		s.absent = true
		p.Lacks(v, "the root has neither %s nor a package manager; add it to the image", s.client.name)
	default:
		p.Software.Add(v, s.client.pkg)
	}
	if len(s.allow) > 0 && s.client.name != "chrony" {
		p.Refuse(s.keys.Get("allow"), "needs chrony; set ntp_client")
	}
	if len(s.peers) > 0 && s.client.name != "chrony" && s.client.name != "ntp" {
		p.Refuse(s.keys.Get("peers"), "needs chrony or ntp; set ntp_client")
	}
}

func (s *timeSync) Plan(p *module.Plan) {
	lines := s.lines()
	if len(lines) > 0 {
		name := s.client.files[max(0, slices.IndexFunc(s.client.files, p.Root.Exists))]
		replace := len(s.servers)+len(s.pools) > 0
		f := p.Root.EditedFile(name, 0o644, func(old string) string { return setTimeSources(old, lines, replace) })
		if replace {
			s.planIncludes(p, name)
		}
		if s.client.name == timesyncd {
			f = provision.WholeFile(name, 0o644, "[Time]\nNTP=\nNTP="+strings.Join(slices.Concat(s.servers, s.pools), " ")+"\n")
		}
		f.Part, f.Line = s.at.PartIndex(), s.at.Line
		if s.installed || s.absent {
			p.File(s.at, f)
		} else {
			p.AfterPackages("ntp/config", "configure "+s.client.name, f)
		}
	}

	if s.absent {
		return
	}
	if !p.Root.Has("systemctl") {
		p.Warn(s.at, "the root has no systemctl, so enable and start %s yourself", s.client.name)
		return
	}
	start := p.Live(s.at, "starting "+s.client.name) && p.Root.BootedWithSystemd()
	summary := "enable " + s.client.name
	if start {
		summary = "enable and restart " + s.client.name
	}
	p.Act(s.at, dispatch.Action{
		ID: "ntp", Input: provision.Input(append(lines, s.client.name)...), Summary: summary, Needs: []string{"systemctl"},
		Run: provision.WithTools(func(t provision.Tools) error {
			unit := s.client.units[max(0, slices.IndexFunc(s.client.units, func(unit string) bool {
				return provision.Present(t.Root(), "usr/lib/systemd/system/"+unit+".service") || provision.Present(t.Root(), "lib/systemd/system/"+unit+".service")
			}))] + ".service"
			if !start {
				t.Env = []string{"SYSTEMD_OFFLINE=1"}
				return t.Run("systemctl", "enable", unit)
			}
			return t.RunAll([]string{"systemctl", "enable", unit}, []string{"systemctl", "restart", unit})
		}),
	})
}

func (s *timeSync) lines() (lines []string) {
	add := func(keyword string, hosts []string, options string) {
		for _, host := range hosts {
			lines = append(lines, keyword+" "+host+options)
		}
	}
	if s.client.name == "openntpd" {
		add("server", s.servers, "")
		add("servers", s.pools, "")
		return lines
	}
	add("server", s.servers, " iburst")
	add("pool", s.pools, " iburst")
	add("peer", s.peers, "")
	add("allow", s.allow, "")
	return lines
}

// setTimeSources keeps our lines in one block, and the rest of the distribution's
// file. With replace, its own sources are commented out.
func setTimeSources(old string, lines []string, replace bool) string {
	const label = "time sources"
	old = textedit.SetBlock(old, label, "")
	if replace {
		old = withoutTimeSources(old)
	}
	return textedit.SetBlock(old, label, strings.Join(lines, "\n")+"\n")
}

func withoutTimeSources(conf string) string {
	return textedit.MapLines(conf, func(line string) string {
		switch keyword := textedit.FirstField(line); {
		case keyword == "server", keyword == "servers", keyword == "pool", keyword == "sourcedir",
			// Debian's ntpsec would not set the clock from fewer than three sources.
			keyword == "tos" && strings.Contains(line, "minsane"):
			return "#" + line
		}
		return line
	})
}

// planIncludes deals with the time sources in the files that the client reads beside its main one.
func (s *timeSync) planIncludes(p *module.Plan, main string) {
	var patterns []string
	for line := range strings.Lines(p.Root.Read(main)) {
		words := strings.Fields(line)
		for _, name := range words[min(1, len(words)):] {
			name = path.Clean("/" + name)[1:]
			switch words[0] {
			case "include", "includefile":
				patterns = append(patterns, name)
			case "confdir":
				patterns = append(patterns, name+"/*.conf")
			case "sourcedir":
				for _, file := range p.Root.Added() {
					if path.Dir(file) == name {
						p.Warn(s.at, "the sources in /%s are not used, since only the listed ones are", file)
					}
				}
			}
		}
	}
	for _, pattern := range patterns {
		files, _ := fs.Glob(p.Root.Now, pattern)
		for _, file := range files {
			if conf := textedit.EndLine(p.Root.Read(file)); withoutTimeSources(conf) != conf && file != main {
				p.Edit(s.at, file, 0o644, withoutTimeSources)
			}
		}
	}
	if s.client.name != timesyncd {
		return
	}
	for _, dir := range []string{"etc", "usr/lib"} {
		files, _ := fs.Glob(p.Root.Now, dir+"/systemd/timesyncd.conf.d/*.conf")
		for _, file := range files {
			if path.Base(file) > path.Base(main) && textedit.Variable(p.Root.Read(file), "NTP") != "" {
				p.Warn(s.at, "the root's /%s is read later, and names time servers too", file)
			}
		}
	}
}
