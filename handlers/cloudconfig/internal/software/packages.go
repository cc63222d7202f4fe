// Package software holds the modules for repositories, packages and snaps.
package software

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/shape"
	"github.com/textaragent/textar-agent/internal/provision"
)

// Work is what the modules of this package tell one another.
type Work struct {
	// sources is what the repository keys wrote, and newSources the key that calls for a new index.
	sources    []string
	newSources document.Value
	// keyFiles holds the paths of the apt keys that are planned.
	keyFiles map[string]bool
	// snaps are those that the key packages lists.
	snaps []module.Package
}

// Packages returns the module for installing and upgrading.
func Packages(work *Work) module.Module {
	aPackage := shape.OneOrMore(shape.Text)
	byManager := shape.Object(shape.Keys{"apt": shape.Either(shape.Text, shape.ListOf(aPackage)), "snap": shape.Either(shape.Text, shape.ListOf(aPackage))})
	return module.New(shape.Keys{
		"packages":       shape.Either(shape.Text, shape.ListOf(shape.Either(aPackage, byManager))),
		"package_update": shape.Bool, "package_upgrade": shape.Bool, "package_reboot_if_required": shape.Bool,
		"apt_get_upgrade_subcommand": shape.OneOf("dist-upgrade", "full-upgrade", "upgrade"),
		"apt_update":                 shape.SameAs("package_update"), "apt_upgrade": shape.SameAs("package_upgrade"),
		"apt_reboot_if_required": shape.SameAs("package_reboot_if_required"),
	}, dispatch.Late, work.readPackages)
}

// packages is what the document asks of the package manager.
type packages struct {
	work   *Work
	wanted []module.Package
	// aptUpgrade is apt-get's command for an upgrade, or "" for the usual one.
	// ownAptUpgrade is the one in the part that asks for the upgrade.
	aptUpgrade, ownAptUpgrade string
	// Each of these is the key that asked, or absent.
	install, update, upgrade, reboot, onlyApt document.Value
}

// readPackages returns a config even for no keys, since other modules may add packages.
func (work *Work) readPackages(doc document.Fields) module.Config {
	c := packages{
		work: work, install: doc.Get("packages"), update: doc.Get("package_update").IfTrue(),
		upgrade: doc.Get("package_upgrade").IfTrue(), reboot: doc.Get("package_reboot_if_required").IfTrue(),
		aptUpgrade: doc.Get("apt_get_upgrade_subcommand").Chosen(),
	}
	c.ownAptUpgrade = doc.Get("apt_get_upgrade_subcommand").InPartOf(c.upgrade).Raw()
	for _, item := range c.install.OneOrMore() {
		if !item.IsMap() {
			c.wanted = append(c.wanted, ReadPackage(item))
			continue
		}
		f := item.Fields()
		for _, snap := range f.Get("snap").OneOrMore() {
			work.snaps = append(work.snaps, readSnapPackage(snap, f.Get("snap")))
		}
		if only := f.Get("apt"); only.Given() {
			c.onlyApt = only
			c.wanted = append(c.wanted, only.OneOrMore().Map(ReadPackage)...)
		}
	}
	if c.reboot.Given() && len(c.wanted) == 0 && !c.upgrade.Given() {
		c.reboot.Warn("does nothing without packages or package_upgrade")
	}
	return c
}

func (c packages) Prepare(p *module.Plan) {
	p.Software = append(p.Software, c.wanted...)
	if c.onlyApt.Given() && !uses(p.Root, "apt-get") {
		p.Refuse(c.onlyApt, "the root does not use apt; list the packages directly under packages")
	}
}

// ReadPackage reads a name, or a list of a name and a version.
func ReadPackage(v document.Value) module.Package {
	parts := v.OneOrMore()
	if v.IsMap() {
		return module.Package{}
	}
	if len(parts) == 0 || len(parts) > 2 {
		v.Fail("must be a name, or [name, version]")
		return module.Package{}
	}
	chars := "+-._:=~*/@<>()^%"
	if name := parts[0]; name.IsScalar() && strings.HasPrefix(name.Raw(), "@") {
		chars += " " // one of dnf's groups
	}
	p := module.Package{At: v, Name: parts[0].Word("a package name", chars)}
	if len(parts) == 2 {
		p.Version = parts[1].Word("a version", "+-._:~*^")
	}
	return p
}

// Plan gives each step an action of its own, so that adding a package does not
// repeat an upgrade.
func (c packages) Plan(p *module.Plan) {
	c.update = cmp.Or(c.update, c.work.newSources)
	if len(p.Software) == 0 {
		c.install = document.Value{}
	} else if !c.install.Given() {
		c.install = p.Software[0].At.Piece(p.Software[0].Name) // as a module added it
	}
	m := findManager(p.Root)
	if m == nil {
		for _, v := range []document.Value{c.update, c.upgrade, c.install} {
			if v.Given() {
				p.Refuse(v, "the root has none of apt-get, dnf, yum, zypper, apk and pacman; remove the key, or use another image")
			}
		}
		return
	}

	live, outside, with := p.Root.Live, p.Outside, " with "+m.program
	if p.Root.Imagined {
		with = ""
	}
	step := func(v document.Value, id, summary string, decides []string, args []string) {
		p.Act(v, dispatch.Action{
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
	if c.update.Given() {
		step(c.update, "package_update", "update the package index", c.work.sources, nil)
	}
	if c.upgrade.Given() {
		args, decides := m.upgrade, []string(nil)
		if c.aptUpgrade != "" && m.program == "apt-get" {
			args, decides = []string{c.aptUpgrade}, strings.Fields(c.ownAptUpgrade)
		}
		step(c.upgrade, "package_upgrade", "upgrade the packages", decides, args)
	}
	var beforeReboot []string
	for _, own := range document.ByPart(p.Software, func(each module.Package) int { return each.At.PartIndex() }) {
		args := m.installArgs(own)
		names := args[len(args)-len(own):]
		step(c.install.Near(own[0].At), "packages", "install "+module.Listed(withoutURLs(names)), names, args)
		if own[0].At.PartIndex() == c.reboot.PartIndex() {
			beforeReboot = names
		}
	}
	if c.reboot.Given() && (len(p.Software) > 0 || c.upgrade.Given()) && p.Live(c.reboot, "the reboot") {
		upgrades := c.upgrade.InPartOf(c.reboot).Bool(false)
		rebootIfRequired(p, c.reboot, provision.Input(append([]string{strconv.FormatBool(upgrades)}, beforeReboot...)...))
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

func rebootIfRequired(p *module.Plan, v document.Value, decides []byte) {
	args := []string{"reboot"}
	if p.Root.BootedWithSystemd() {
		args = []string{"systemctl", "reboot"}
	}
	p.Act(v, dispatch.Action{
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
