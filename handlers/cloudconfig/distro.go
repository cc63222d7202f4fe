package cloudconfig

import (
	"cmp"
	"strings"

	"github.com/textaragent/textar-agent/internal/text/facts"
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
	// ubuntuCodename is the release of Ubuntu that the root is, or is built on.
	ubuntuCodename string
}

func (p *planner) readDistro() distro {
	release, _ := facts.OSRelease(func(name string) ([]byte, error) { return []byte(p.read(name)), nil })
	d := distro{codename: cmp.Or(release["VERSION_CODENAME"], release["UBUNTU_CODENAME"])}
	if d.ubuntuCodename = release["UBUNTU_CODENAME"]; release["ID"] == "ubuntu" {
		d.ubuntuCodename = d.codename
	}
	families := map[string]family{
		"debian": debian, "ubuntu": debian, "rhel": redHat, "fedora": redHat, "centos": redHat,
		"suse": suse, "opensuse": suse, "sles": suse, "alpine": alpine, "arch": arch,
	}
	for id := range strings.FieldsSeq(release["ID"] + " " + release["ID_LIKE"]) {
		d.family = cmp.Or(d.family, families[id])
	}
	return d
}
