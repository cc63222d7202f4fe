package provision

import (
	"cmp"
	"strings"

	"github.com/textaragent/textar-agent/internal/text/facts"
)

// A Family is a group of distributions that keep things in the same places.
type Family int

// The families.
const (
	OtherFamily Family = iota
	Debian
	RedHat
	SUSE
	Alpine
	Arch
)

// Distro is what the root says of itself.
type Distro struct {
	Family   Family
	Codename string
	// UbuntuCodename is the release of Ubuntu that the root is, or is built on.
	UbuntuCodename string
}

func readDistro(root *Root) Distro {
	release, _ := facts.OSRelease(func(name string) ([]byte, error) { return []byte(root.Read(name)), nil })
	d := Distro{Codename: cmp.Or(release["VERSION_CODENAME"], release["UBUNTU_CODENAME"])}
	d.UbuntuCodename = release["UBUNTU_CODENAME"]
	if release["ID"] == "ubuntu" {
		d.UbuntuCodename = d.Codename
	}
	families := map[string]Family{
		"debian": Debian, "ubuntu": Debian, "rhel": RedHat, "fedora": RedHat, "centos": RedHat,
		"suse": SUSE, "opensuse": SUSE, "sles": SUSE, "alpine": Alpine, "arch": Arch,
	}
	for id := range strings.FieldsSeq(release["ID"] + " " + release["ID_LIKE"]) {
		d.Family = cmp.Or(d.Family, families[id])
	}
	return d
}
