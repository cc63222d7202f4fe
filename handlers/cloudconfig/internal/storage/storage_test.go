package storage

import (
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/internal/host/disk"
)

func TestWhichMountsAreEarly(t *testing.T) {
	var all []resolvedMount
	for _, line := range []string{
		"/data/docker /var/lib/docker none bind", "/dev/sdc /data/inner xfs defaults", "/dev/sdx /data ext4 noauto", "LABEL=a /data auto nofail",
		"host:/a /net nfs defaults", "/dev/sdd /net/local ext4 defaults", "/net/a /a none bind", "/made/later /b none bind", "/srv /c none bind,ro",
		"/dev/sde /iscsi ext4 _netdev", "/dev/sdf /ntfs ntfs-3g defaults", "/image /loop ext4 defaults", "tmpfs /cache tmpfs size=1M",
		"/dev/sdg /database auto x-systemd.requires=cloud-init.service",
	} {
		f := strings.Fields(line)
		all = append(all, resolvedMount{Mount: disk.Mount{Source: f[0], Dir: f[1], Type: f[2], Options: f[3]}})
	}
	early, late := splitMounts(inMountOrder(all), func(name string) bool { return name == "/srv" })
	var got []string
	for _, m := range append(append(early, resolvedMount{Mount: disk.Mount{Dir: "|"}}), late...) {
		got = append(got, m.Dir)
	}
	if want := "/data /var/lib/docker /data/inner /c /cache /database | /net /net/local /a /b /iscsi /ntfs /loop"; strings.Join(got, " ") != want {
		t.Errorf("got  %s\nwant %s", strings.Join(got, " "), want)
	}
}

func TestSuggestSwap(t *testing.T) {
	for _, c := range [][4]int64{{2, 100, 0, 2}, {8, 100, 0, 4}, {64, 100, 0, 8}, {8, 8, 0, 2}, {8, 100, 1, 1}} {
		if got := suggestSwap(c[0]*gib, c[1]*gib, c[2]*gib); got != c[3]*gib {
			t.Errorf("%v GiB: got %d", c, got)
		}
	}
}
