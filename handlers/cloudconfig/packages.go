package cloudconfig

import (
	"slices"
	"strconv"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/provision"
)

func packagesModule() module {
	aPackage := oneOrMore(aText)
	byManager := object(keys{"apt": either(aText, listOf(aPackage)), "snap": either(aText, listOf(aPackage))})
	return module{keys{
		"packages":       either(aText, listOf(either(aPackage, byManager))),
		"package_update": aBool, "package_upgrade": aBool, "package_reboot_if_required": aBool,
		"apt_get_upgrade_subcommand": oneOf("dist-upgrade", "full-upgrade", "upgrade"),
		"apt_update":                 sameAs("package_update"), "apt_upgrade": sameAs("package_upgrade"),
		"apt_reboot_if_required": sameAs("package_reboot_if_required"),
	}, dispatch.Late, readPackages}
}

// packages is what the document asks of the package manager.
type packages struct {
	wanted, snaps []pkg
	// aptUpgrade is apt-get's command for an upgrade, or "" for the usual one.
	// ownAptUpgrade is the one in the part that asks for the upgrade.
	aptUpgrade, ownAptUpgrade string
	// Each of these is the key that asked, or absent.
	install, update, upgrade, reboot, onlyApt value
}

// software is the work of the package manager. Other modules read it to learn
// what is about to be installed, and add to it.
type software struct {
	packages
	manager *manager // nil if the root has none
	// sources is what the repository keys wrote, which calls for a new index.
	sources []string
	// keyFiles holds the paths of the apt keys that are planned.
	keyFiles map[string]bool
}

// add has a package installed on behalf of v.
func (s *software) add(v value, name string) {
	s.wanted = append(s.wanted, pkg{at: v, name: name})
	if !s.install.Given() {
		s.install = v.part(name)
	}
}

type pkg struct {
	at            value
	name, version string
}

func (p pkg) partIndex() int { return p.at.partIndex() }

func (s *software) installs() bool { return len(s.wanted) > 0 }

func (s *software) lists(name string) bool {
	return slices.ContainsFunc(s.wanted, func(p pkg) bool { return p.name == name || strings.HasPrefix(p.name, name+"=") })
}

// uses reports whether the root's package manager is one of programs.
func (s *software) uses(programs ...string) bool {
	return s.manager != nil && slices.Contains(programs, s.manager.program)
}

// readPackages returns a config even for no keys, since other modules may add packages.
func readPackages(doc fields) config {
	c := packages{
		install: doc.get("packages"), update: doc.get("package_update").ifTrue(),
		upgrade: doc.get("package_upgrade").ifTrue(), reboot: doc.get("package_reboot_if_required").ifTrue(),
		aptUpgrade: doc.get("apt_get_upgrade_subcommand").choice(),
	}
	c.ownAptUpgrade = doc.get("apt_get_upgrade_subcommand").inPartOf(c.upgrade).Raw()
	for _, item := range c.install.oneOrMore() {
		if !item.IsMap() {
			c.wanted = append(c.wanted, item.pkg())
			continue
		}
		f := item.fields()
		for _, snap := range f.get("snap").oneOrMore() {
			c.snaps = append(c.snaps, snap.snapPackage(f.get("snap")))
		}
		if only := f.get("apt"); only.Given() {
			c.onlyApt = only
			for _, item := range only.oneOrMore() {
				c.wanted = append(c.wanted, item.pkg())
			}
		}
	}
	if c.reboot.Given() && len(c.wanted) == 0 && !c.upgrade.Given() {
		c.reboot.warn("does nothing without packages or package_upgrade")
	}
	return c
}

func (c packages) prepare(p *planner) {
	// A module above this one may have added a package already.
	c.wanted = append(c.wanted, p.software.wanted...)
	if !c.install.Given() {
		c.install = p.software.install
	}
	p.software.packages = c
	if c.onlyApt.Given() && !p.software.uses("apt-get") {
		p.refuse(c.onlyApt, "the root does not use apt; list the packages directly under packages")
	}
}

// pkg reads a name, or a list of a name and a version.
func (v value) pkg() pkg {
	parts := v.oneOrMore()
	if v.IsMap() {
		return pkg{}
	}
	if len(parts) == 0 || len(parts) > 2 {
		v.Fail("must be a name, or [name, version]")
		return pkg{}
	}
	chars := "+-._:=~*/@<>()^%"
	if name := parts[0]; name.IsScalar() && strings.HasPrefix(name.Raw(), "@") {
		chars += " " // one of dnf's groups
	}
	p := pkg{at: v, name: parts[0].Word("a package name", chars)}
	if len(parts) == 2 {
		p.version = parts[1].Word("a version", "+-._:~*^")
	}
	return p
}

// plan gives each step an action of its own, so that adding a package does not
// repeat an upgrade.
func (packages) plan(p *planner) {
	s, m := &p.software, p.software.manager
	if m == nil {
		for _, v := range []value{s.update, s.upgrade, s.install} {
			if v.Given() && (v != s.install || s.installs()) {
				p.refuse(v, "the root has none of apt-get, dnf, yum, zypper, apk and pacman; remove the key, or use another image")
			}
		}
		return
	}

	live, outside, with := p.root.Live, p.outside, " with "+m.program
	if p.root.Imagined {
		with = ""
	}
	step := func(v value, id, summary string, decides []string, args []string) {
		p.act(v, dispatch.Action{
			ID: id, Input: provision.Input(decides...), Summary: summary + with, Needs: []string{m.program, "sh"},
			Installs: args != nil,
			Run: provision.WithTools(func(t provision.Tools) error {
				err := t.Once("cloud-config index", func() error { return m.refresh(t, outside) })
				if err != nil && id == "packages" && t.Ctx.Err() == nil {
					// An installation shows by itself whether it had what it needs.
					t.Logf("the index is incomplete; going on with what there is")
					err = m.run(t, m.update)
				}
				if err != nil || args == nil {
					return err
				}
				return m.change(t, live, args)
			}),
		})
	}
	if s.update.Given() {
		step(s.update, "package_update", "update the package index", s.sources, nil)
	}
	if s.upgrade.Given() {
		args, decides := m.upgrade, []string(nil)
		if s.aptUpgrade != "" && s.uses("apt-get") {
			args, decides = []string{s.aptUpgrade}, strings.Fields(s.ownAptUpgrade)
		}
		step(s.upgrade, "package_upgrade", "upgrade the packages", decides, args)
	}
	var beforeReboot []string
	for _, own := range byPart(s.wanted, pkg.partIndex) {
		args := m.installArgs(own)
		names := args[len(args)-len(own):]
		step(s.install.near(own[0].at), "packages", "install "+listed(withoutURLs(names)), names, args)
		if own[0].partIndex() == s.reboot.partIndex() {
			beforeReboot = names
		}
	}
	if s.reboot.Given() && (s.installs() || s.upgrade.Given()) && p.live(s.reboot, "the reboot") {
		upgrades := s.upgrade.inPartOf(s.reboot).Bool(false)
		p.rebootIfRequired(s.reboot, provision.Input(append([]string{strconv.FormatBool(upgrades)}, beforeReboot...)...))
	}
}

// withoutURLs hides the packages that are given by address, which may hold a password.
func withoutURLs(names []string) []string {
	shown := slices.Clone(names)
	for i, name := range shown {
		if strings.Contains(name, "://") {
			shown[i] = "a package from a URL"
		}
	}
	return shown
}

func (p *planner) rebootIfRequired(v value, decides []byte) {
	args := []string{"reboot"}
	if p.root.BootedWithSystemd() {
		args = []string{"systemctl", "reboot"}
	}
	p.act(v, dispatch.Action{
		ID: "package_reboot_if_required", Input: decides, Summary: "reboot, if a package asks for it", Needs: args[:1],
		Run: provision.WithTools(func(t provision.Tools) error {
			markers := []string{"run/reboot-required", "var/run/reboot-required", "run/reboot-needed"}
			if !slices.ContainsFunc(markers, func(name string) bool { return provision.Present(t.Root(), name) }) {
				return nil
			}
			if err := t.Run(args...); err != nil {
				return err
			}
			return dispatch.ErrRebooting
		}),
	})
}
