package cloudconfig

import (
	"cmp"
	"strings"
)

// A family is a group of distributions that keep things in the same places.
type family int

const (
	otherFamily family = iota
	debian
	redHat
	suse
	alpine
	arch
)

// distro is what the root says of itself.
type distro struct {
	family   family
	codename string
}

func (p *planner) readDistro() distro {
	text := cmp.Or(p.read("etc/os-release"), p.read("usr/lib/os-release"))
	d := distro{codename: cmp.Or(variable(text, "VERSION_CODENAME"), variable(text, "UBUNTU_CODENAME"))}
	families := map[string]family{
		"debian": debian, "ubuntu": debian, "rhel": redHat, "fedora": redHat, "centos": redHat,
		"suse": suse, "opensuse": suse, "sles": suse, "alpine": alpine, "arch": arch,
	}
	for id := range strings.FieldsSeq(variable(text, "ID") + " " + variable(text, "ID_LIKE")) {
		d.family = cmp.Or(d.family, families[id])
	}
	return d
}
