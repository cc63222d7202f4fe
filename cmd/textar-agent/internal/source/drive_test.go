//go:build linux

package source

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
)

// attach adds a drive that is already mounted, on /media/NAME.
func attach(t *testing.T, m *Machine, name, label string, files tree) {
	t.Helper()
	mounts := m.text("/proc/self/mountinfo")
	number := fmt.Sprint("254:", len(mounts))
	for file, content := range files {
		write(t, m, tree{"/media/" + name + " x/" + file: content})
	}
	write(t, m, tree{
		"/dev/" + name:                      isoHead(label),
		"/sys/class/block/" + name + "/dev": number + "\n",
		"/proc/self/mountinfo": fmt.Sprintf("%s\n1 1 %s /sub /bound rw - x x rw\n2 1 %s / /media/%s\\040x rw - x x rw\n",
			mounts, number, number, name),
	})
}

func TestDrives(t *testing.T) {
	m := newMachine(t, tree{
		"/sys/class/block/sr0/size": "2097151", "/dev/sr0": "",
		"/sys/class/block/nodeless/size": "8",
		"/sys/class/block/fd0/size":      "8", "/dev/fd0": isoHead("cidata"),
		seedFiles + "meta-data": "instance-id: left-in-the-image",
	})
	seed := tree{"user-data": "seed", "meta-data": "instance-id: iid-1"}
	attach(t, m, "vda", "other", nil)
	attach(t, m, "vdb", "config-2", tree{"openstack/latest/meta_data.json": "\ufeff" + `{"uuid":"u-1"}`})
	attach(t, m, "vdc", "CIDATA", seed)
	sources := wantRefs(t, m, auto(), "nocloud drive", "nocloud /var/lib/cloud/seed/nocloud", "configdrive")
	if name := sources[0].Name(); name != "nocloud drive /dev/vdc" {
		t.Errorf("name %q", name)
	}
	wantID(t, sources[0], "iid-1")
	wantData(t, sources[0], "seed")
	wantID(t, sources[2], "u-1")
	wantData(t, sources[2], "")
	write(t, m, tree{"/media/vdb x/openstack/latest/user_data": "config"})
	wantData(t, sources[2], "config")

	attach(t, m, "vdd", "cidata", seed)
	twice, err := m.Find(t.Context(), auto(), "nocloud drive")
	must(t, err)
	wantData(t, twice, "seed")
	write(t, m, tree{"/media/vdd x/user-data": "another"})
	_, err = twice.UserData(t.Context())
	wantError(t, err, "attach only one")

	must(t, os.Remove(m.path("/proc/self/mountinfo")))
	_, err = sources[0].UserData(t.Context())
	wantError(t, err, "cannot mount /dev/vdc")

	must(t, os.RemoveAll(m.path("/dev")))
	if _, err := sources[0].UserData(t.Context()); !errors.Is(err, ErrNotPresent) {
		t.Errorf("removed while in use: %v", err)
	}
	if _, err := m.Find(t.Context(), auto(), "nocloud drive"); !errors.Is(err, ErrNotPresent) {
		t.Errorf("removed: %v", err)
	}
}

// isoHead is the start of an ISO 9660 image, which no kernel would mount.
func isoHead(label string) string {
	return strings.Repeat("\x00", 16*2048) + fmt.Sprintf("%-40s%-32s", "\x01CD001", label)
}

// The sources are only listed, so no service is asked.
func TestACloudWithNoLateDrivesDoesNotWaitForUdev(t *testing.T) {
	for _, tt := range []struct {
		vendor        string
		noWait, waits bool
	}{{"Amazon EC2", false, false}, {"Hetzner", false, true}, {"Hetzner", true, false}} {
		m := newMachine(t, tree{"/run/udev/queue": "", "/sys/class/dmi/id/sys_vendor": tt.vendor})
		m.NoWait = tt.noWait
		// A wait ends with the context, and then gives a source that says so.
		ctx, cancel := context.WithCancel(t.Context())
		cancel()
		waited := slices.ContainsFunc(slices.Collect(m.Present(ctx, auto())), func(s Source) bool { return s.Ref() == "nocloud drive" })
		if waited != tt.waits {
			t.Errorf("%+v: waited: %v", tt, waited)
		}
	}
}
