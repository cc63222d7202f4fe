//go:build linux

package source

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/textaragent/textar-agent/internal/text/platform"
	"github.com/textaragent/textar-agent/policy"
)

func TestNoSource(t *testing.T) {
	m := newMachine(t, tree{dmiDir + "sys_vendor": "QEMU\n", "/proc/cmdline": "ro quiet ds=nocloud\n"})
	wantRefs(t, m, auto())
	if _, err := m.Find(t.Context(), auto(), "ec2"); !errors.Is(err, ErrNotPresent) {
		t.Error(err)
	}
}

func TestPolicyAcceptsEverySource(t *testing.T) {
	for _, k := range table() {
		item := k.name
		if p, ok := platform.Named(k.name); ok && !p.Local {
			item = "{name: " + k.name + ", endpoint: 'http://127.0.0.1'}"
		}
		text := "version: 1\nsignatures: {require: none}\nboot: {sources: [" + item + "]}\n"
		if _, err := policy.Parse("policy.yaml", []byte(text)); err != nil {
			t.Error(err)
		}
	}
}

func TestLocalSourcesInOrder(t *testing.T) {
	m := newMachine(t, tree{
		dmiDir + "product_uuid":                      strings.ToUpper(testUUID) + "\n",
		"/run/credentials/@system/textar.bundle":     "system",
		"/proc/cmdline":                              `textar.url=/old ro textar.url="/srv/my bundle" quiet` + "\n",
		"/srv/my bundle":                             "cmdline",
		"/etc/textar-agent/bundle.textar":            "",
		"/boot/textar/bundle.textar":                 "boot",
		"/boot/firmware/bundle.textar":               "firmware",
		fwCfgDir + "/by_name/opt/textar/bundle/raw":  "fw",
		seedFiles + "user-data":                      "seed",
		"/run/cloud-init/.instance-id":               "i-7\n",
		"/var/lib/cloud/instances/i-7/user-data.txt": "cloud",
	})
	must(t, os.Symlink("/var/lib/cloud/instances/i-7", m.path("/var/lib/cloud/instance")))
	sources := wantRefs(t, m, append(auto(), policy.Source{Name: "nocloud"}),
		"credential", "cmdline", "file /etc/textar-agent/bundle.textar", "file /boot/textar/bundle.textar",
		"file /boot/firmware/bundle.textar", "fw_cfg", "nocloud /var/lib/cloud/seed/nocloud", "cloud-init")
	for i, want := range []string{"system", "cmdline", "", "boot", "firmware", "fw", "seed", "cloud"} {
		wantData(t, sources[i], want)
		if sources[i].Network() {
			t.Errorf("%s is not on the network", sources[i].Name())
		}
	}
	for _, src := range sources[:7] {
		wantID(t, src, testUUID)
	}
	wantID(t, sources[7], "i-7")

	wantData(t, only(t, newMachine(t, tree{"/etc/credstore/textar.bundle": "store"}), policy.Source{Name: "credential"}), "store")
	write(t, m, tree{"/unit/textar.bundle": "unit"})
	m.Credentials = m.path("/unit")
	wantData(t, only(t, m, policy.Source{Name: "credential"}), "unit")
}

func TestCloudInitWithoutASource(t *testing.T) {
	wantRefs(t, newMachine(t, tree{"/run/cloud-init/.instance-id": "iid-datasource-none\n"}), auto())
	wantRefs(t, newMachine(t, tree{"/var/lib/cloud/instance/user-data.txt": "from an earlier boot"}), auto())
}

func TestListedFile(t *testing.T) {
	m := newMachine(t, tree{"/etc/machine-id": testMID + "\n"})
	spec := policy.Source{File: filepath.Join(t.TempDir(), "b.textar")}
	wantRefs(t, m, []policy.Source{spec})

	full := strings.Repeat("x", int(m.MaxSize))
	must(t, os.WriteFile(spec.File, []byte(full), 0o600))
	src := wantRefs(t, m, []policy.Source{spec}, "file "+spec.File)[0]
	wantID(t, src, testMID)
	wantData(t, src, full)

	m.MaxSize--
	if _, err := src.UserData(t.Context()); !errors.Is(err, ErrTooLarge) {
		t.Errorf("too large: %v", err)
	}
	must(t, os.Remove(spec.File))
	if _, err := src.UserData(t.Context()); !errors.Is(err, ErrNotPresent) {
		t.Errorf("removed: %v", err)
	}
	must(t, unix.Mkfifo(spec.File, 0o600))
	_, err := only(t, m, spec).UserData(t.Context())
	wantError(t, err, "not a regular file")
}

func TestURLs(t *testing.T) {
	base := site(t, tree{"/b?SECRET=1": "one", "/b?SECRET=2": "two"})
	url := strings.Replace(base, "//", "//SECRET:SECRET@", 1) + "/b?SECRET="
	m := newMachine(t, tree{"/proc/cmdline": "textar.url=" + url + "1", "/etc/machine-id": testMID})
	ref := "url " + base + "/b"
	sources := wantRefs(t, m, []policy.Source{{Name: "auto"}, {URL: url + "2"}, {URL: url + "3"}}, "cmdline", ref, ref+" #2")
	for i, want := range []string{"one", "two", ""} {
		wantData(t, sources[i], want)
		wantID(t, sources[i], testMID)
		if !sources[i].Network() || strings.Contains(sources[i].Name(), "SECRET") {
			t.Errorf("%s: network %v", sources[i].Name(), sources[i].Network())
		}
	}
}

func TestMistakesAreNotAbsence(t *testing.T) {
	m := newMachine(t, tree{"/proc/cmdline": "textar.url=tftp://u:SECRET@files.test/b"})
	_, err := only(t, m).UserData(t.Context())
	wantError(t, err, "textar.url")
	_, err = only(t, m, policy.Source{Name: "ec3"}).InstanceID(t.Context())
	wantError(t, err, "boot.sources")
}

func TestOwnID(t *testing.T) {
	for _, uuid := range []string{
		"", "Not Settable", "00000000-0000-0000-0000-000000000000",
		"FFFFFFFF-FFFF-FFFF-FFFF-FFFFFFFFFFFF", "03000200-0400-0500-0006-000700080009",
	} {
		m := newMachine(t, tree{dmiDir + "product_uuid": uuid, "/etc/machine-id": testMID})
		if m.Identity().UUID != "" || m.Identity().OwnID() != testMID {
			t.Errorf("%q: UUID %q, id %q", uuid, m.Identity().UUID, m.Identity().OwnID())
		}
	}
	if id := newMachine(t, tree{"/etc/machine-id": "uninitialized\n"}).Identity().OwnID(); id != "" {
		t.Errorf("id %q", id)
	}
}

func TestChanged(t *testing.T) {
	const otherUUID, otherMID = "7c9e6679-7425-40de-944b-e07fc1f90ae7", "7d793037a0760186574b0282f2f435e7"
	both := newMachine(t, tree{dmiDir + "product_uuid": testUUID, "/etc/machine-id": testMID})
	noDMI := newMachine(t, tree{"/etc/machine-id": testMID})
	for _, c := range []struct {
		name              string
		m                 *Machine
		recorded, current string
		want              bool
	}{
		{"same", both, "i-1", "i-1", false},
		{"no id now", both, "i-1", "", false},
		{"new id", both, "i-1", "i-2", true},
		{"new provider UUID", both, testUUID, otherUUID, true},
		{"new UUID", both, otherUUID, testUUID, true},
		{"new machine id", noDMI, otherMID, testMID, true},
		{"DMI went", noDMI, testUUID, testMID, false},
		{"DMI came", both, testMID, testUUID, false},
		{"DMI came, on a clone", both, otherMID, testUUID, true},
		{"byte order", both, "5bad8f0f-cbd9-9f46-a165-70867728950e", testUUID, false},
		{"an id at last", noDMI, "", testMID, false},
		{"built from a seed, cloned without", both, "build", testUUID, true},
	} {
		if got := c.m.Identity().Changed(c.recorded, c.current); got != c.want {
			t.Errorf("%s: got %v", c.name, got)
		}
	}
}

func TestLists(t *testing.T) {
	const url = "https://files.test/b"
	refs := []string{
		"ec2", "azure custom-data", "nocloud drive", "nocloud endpoint", "credential", "gone",
		"file /boot/textar/bundle.textar", "file /a", "file /a #2", "url " + url, "url " + url + " #2",
	}
	for _, c := range []struct {
		listed []policy.Source
		want   string
	}{
		{nil, ""},
		{auto(), "ec2, azure custom-data, nocloud drive, credential, file /boot/textar/bundle.textar"},
		{[]policy.Source{{Name: "azure"}, {Name: "file"}}, "azure custom-data, file /boot/textar/bundle.textar"},
		{[]policy.Source{{Name: "nocloud", Endpoint: url}}, "nocloud drive, nocloud endpoint"},
		{[]policy.Source{{File: "/a"}, {URL: url + "?token=1"}}, "file /a, url " + url},
		{[]policy.Source{{File: "/b"}, {URL: url + "2"}}, ""},
		{[]policy.Source{{URL: url + "?1"}, {URL: url + "?2"}}, "url " + url + ", url " + url + " #2"},
	} {
		m := newMachine(t, nil)
		got := slices.DeleteFunc(slices.Clone(refs), func(ref string) bool { return !m.Lists(c.listed, ref) })
		if strings.Join(got, ", ") != c.want {
			t.Errorf("%v lists %q, want %s", c.listed, got, c.want)
		}
	}
}
