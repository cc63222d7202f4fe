package cloudconfig

import (
	"io/fs"
	"path"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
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

func (p *planner) ntpClients() []ntpClient {
	words := strings.Fields
	chrony := ntpClient{"chrony", "chrony", words("chronyd"), words("etc/chrony.conf etc/chrony/chrony.conf"), words("chronyd chrony")}
	ntp := ntpClient{"ntp", "ntp", words("ntpq"), words("etc/ntp.conf etc/ntpsec/ntp.conf"), words("ntpd ntpsec ntp")}
	open := ntpClient{"openntpd", "openntpd", words("ntpctl"), words("etc/ntpd.conf etc/openntpd/ntpd.conf"), words("openntpd")}
	if p.root.Distro.Family == provision.Debian || p.root.Distro.Family == provision.Alpine {
		slices.Reverse(chrony.files)
	}
	if p.root.Distro.Family == provision.Debian {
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

func ntpModule() module {
	hosts := oneOrMore(aText)
	return module{keys{"ntp": object(keys{
		"enabled": aBool, "ntp_client": oneOf("auto", "chrony", "ntp", "openntpd", timesyncd),
		"servers": hosts, "pools": hosts, "peers": hosts, "allow": hosts, "config": unsupported("write the client's file with write_files, and restart it from runcmd"),
	})}, dispatch.Late, readNTP}
}

// timeSync is what the key ntp comes to.
type timeSync struct {
	at                           value
	keys                         fields
	clientName                   string
	servers, pools, peers, allow []string

	// These are settled by prepare.
	client    ntpClient
	installed bool
	absent    bool // and cannot be installed
}

func readNTP(doc fields) config {
	v := doc.get("ntp")
	f := v.fields()
	hosts := func(key string) (all []string) {
		for _, item := range f.get(key).oneOrMore() {
			all = append(all, item.Word("a host name or address", "-._:/%"))
		}
		return all
	}
	s := &timeSync{
		at: v, keys: f, clientName: f.get("ntp_client").choice(),
		servers: hosts("servers"), pools: hosts("pools"), peers: hosts("peers"), allow: hosts("allow"),
	}
	// Even an empty key asks for a client.
	if !v.Present() || !f.get("enabled").Bool(true) {
		return nil
	}
	return s
}

// prepare picks the client, and adds it to the packages if it is missing.
func (s *timeSync) prepare(p *planner) {
	v, name := s.at, s.clientName
	clients := p.ntpClients()
	if name != "" && name != "auto" {
		clients = slices.DeleteFunc(clients, func(c ntpClient) bool { return c.name != name })
	}
	listed := func(c ntpClient) bool { return p.software.lists(c.pkg) || p.software.lists(c.name) }
	installed := func(c ntpClient) bool { return slices.ContainsFunc(c.programs, p.root.Has) }
	// A client under packages is about to displace the one that is installed.
	i := slices.IndexFunc(clients, listed)
	if i < 0 {
		i = max(0, slices.IndexFunc(clients, installed))
	}
	s.client, s.installed = clients[i], installed(clients[i])
	switch {
	case s.installed || listed(s.client):
	case p.software.manager == nil:
		// Unless more is asked for, a drop-in suits whatever system is to come.
		if len(s.peers)+len(s.allow) == 0 {
			s.client = clients[len(clients)-1]
		}
		s.absent = true
		p.lacks(v, "the root has neither %s nor a package manager; add it to the image", s.client.name)
	default:
		p.software.add(v, s.client.pkg)
	}
	if len(s.allow) > 0 && s.client.name != "chrony" {
		p.refuse(s.keys.get("allow"), "needs chrony; set ntp_client")
	}
	if len(s.peers) > 0 && s.client.name != "chrony" && s.client.name != "ntp" {
		p.refuse(s.keys.get("peers"), "needs chrony or ntp; set ntp_client")
	}
}

func (s *timeSync) plan(p *planner) {
	lines := s.lines()
	if len(lines) > 0 {
		name := s.client.files[max(0, slices.IndexFunc(s.client.files, p.root.Exists))]
		f := p.root.EditedFile(name, 0o644, func(old string) string {
			return setTimeSources(old, lines, len(s.servers)+len(s.pools) > 0)
		})
		if len(s.servers)+len(s.pools) > 0 {
			s.planIncludes(p, name)
		}
		if s.client.name == timesyncd {
			f = provision.WholeFile(name, 0o644, "[Time]\nNTP=\nNTP="+strings.Join(slices.Concat(s.servers, s.pools), " ")+"\n")
		}
		f.Part, f.Line = s.at.partIndex(), s.at.Line
		if s.installed || s.absent {
			p.file(s.at, f)
		} else {
			p.afterPackages("ntp/config", "configure "+s.client.name, f)
		}
	}

	if s.absent {
		return
	}
	if !p.root.Has("systemctl") {
		p.warn(s.at, "the root has no systemctl, so enable and start %s yourself", s.client.name)
		return
	}
	start := p.live(s.at, "starting "+s.client.name) && p.root.BootedWithSystemd()
	summary := "enable " + s.client.name
	if start {
		summary = "enable and restart " + s.client.name
	}
	p.act(s.at, dispatch.Action{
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
	if old = textedit.SetBlock(old, label, ""); replace {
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
func (s *timeSync) planIncludes(p *planner, main string) {
	var patterns []string
	for line := range strings.Lines(p.root.Read(main)) {
		words := strings.Fields(line)
		for _, name := range words[min(1, len(words)):] {
			switch name = path.Clean("/" + name)[1:]; words[0] {
			case "include", "includefile":
				patterns = append(patterns, name)
			case "confdir":
				patterns = append(patterns, name+"/*.conf")
			case "sourcedir":
				for _, file := range p.root.Added() {
					if path.Dir(file) == name {
						p.warn(s.at, "the sources in /%s are not used, since only the listed ones are", file)
					}
				}
			}
		}
	}
	for _, pattern := range patterns {
		files, _ := fs.Glob(p.root.Now, pattern)
		for _, file := range files {
			if conf := textedit.EndLine(p.root.Read(file)); withoutTimeSources(conf) != conf && file != main {
				p.edit(s.at, file, 0o644, withoutTimeSources)
			}
		}
	}
	if s.client.name != timesyncd {
		return
	}
	for _, dir := range []string{"etc", "usr/lib"} {
		files, _ := fs.Glob(p.root.Now, dir+"/systemd/timesyncd.conf.d/*.conf")
		for _, file := range files {
			if path.Base(file) > path.Base(main) && textedit.Variable(p.root.Read(file), "NTP") != "" {
				p.warn(s.at, "the root's /%s is read later, and names time servers too", file)
			}
		}
	}
}
