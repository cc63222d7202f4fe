//go:build linux

package source

import (
	"encoding/binary"
	"errors"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/provider"
)

func inUTF16(order binary.AppendByteOrder, s string) string {
	var b []byte
	for _, unit := range utf16.Encode([]rune("\ufeff" + s)) {
		b = order.AppendUint16(b, unit)
	}
	return string(b)
}

func TestMetaData(t *testing.T) {
	const crlf = "local-hostname: a \r\ninstance-id: iid-1  \r\n"
	for meta, want := range map[string]string{
		"instance-id: iid-1":               "iid-1",
		crlf:                               "iid-1",
		"\ufeffinstance-id: iid-1\n":       "iid-1",
		inUTF16(binary.LittleEndian, crlf): "iid-1",
		inUTF16(binary.BigEndian, crlf):    "iid-1",
		`{"instance-id": "iid-1"}`:         "iid-1",
		"a: &x iid-1\ninstance-id: *x\n":   "iid-1",
		"instance-id: iid-1\nb: !tag c\n":  "iid-1",
		"instance-id: iid-1\n---\n[\n":     "iid-1",
		"instance-id: a\ninstance-id: b":   "b",
		"instance-id: 0123\n":              "0123",
		"instance-id: 1.10\n":              "1.10",
		"instance-id:\n":                   testMID,
		"local-hostname: a\n":              testMID,
		"# nothing\n":                      testMID,
		"---\n":                            testMID,
		"":                                 testMID,
	} {
		wantID(t, only(t, newMachine(t, tree{seedFiles + "meta-data": meta, "/etc/machine-id": testMID})), want)
	}
}

func TestDamagedMetaData(t *testing.T) {
	for meta, want := range map[string]string{
		"a: b\nc: d: SECRET\n":                    "meta-data:2: not valid YAML",
		"a: *SECRET\n":                            "not valid YAML",
		"instance-id:SECRET\n":                    "a space after the colon",
		"instance-id: [SECRET]\n":                 "single value",
		`instance-id: "SECRET\nforged"`:           "one line",
		strings.Repeat("#", provider.MetaLimit+1): "size limit",
	} {
		src := only(t, newMachine(t, tree{seedFiles + "meta-data": meta, seedFiles + "user-data": "data"}))
		_, err := src.InstanceID(t.Context())
		wantError(t, err, want)
		wantData(t, src, "data")
	}
}

func TestSeedFrom(t *testing.T) {
	url := site(t, tree{
		"/s/user-data": "web", "/s/meta-data": "instance-id: web-1",
		"/q?f=user-data": "query", "/q?f=meta-data": "instance-id: query-1",
		"/user-data?sig=SECRET": "signed", "/meta-data?sig=SECRET": "instance-id: signed-1",
		"/A%201/user-data": "mine",
	})
	const cmdline, serial = "/proc/cmdline", dmiDir + "product_serial"
	for _, c := range []struct{ file, text, id, data string }{
		{cmdline, "ro ds=nocloud;s=" + url + "/s/ quiet", "web-1", "web"},
		{cmdline, "ds=nocloud-net;h=a;seedfrom=" + url + "/s", "web-1", "web"},
		{cmdline, `ds=nocloud\;s=` + url + `/s/\;i=given`, "given", "web"},
		{cmdline, `"ds=nocloud;instance-id=given;s=` + url + `/s/"`, "given", "web"},
		{serial, "ds=nocloud;s=" + url + "/q?f=\n", "query-1", "query"},
		{serial, "ds=nocloud;s=" + url + "/%s?sig=SECRET", "signed-1", "signed"},
		{serial, "ds=nocloud;s=" + url + "/__dmi.chassis-serial-number__/", testMID, "mine"},
		{cmdline, "ds=nocloud;s=/srv/seed/", "dir-1", "dir"},
		{cmdline, "ds=nocloud;s=file:///srv/seed", "dir-1", "dir"},
		{seedFiles + "meta-data", "seedfrom: " + url + "/s/", "web-1", "web"},
		{"/var/lib/cloud/seed/nocloud-net/meta-data", "instance-id: local\nseedfrom: /srv/seed", "local", "dir"},
	} {
		src := only(t, newMachine(t, tree{
			c.file: c.text, "/srv/seed/user-data": "dir", "/srv/seed/meta-data": "instance-id: dir-1",
			dmiDir + "chassis_serial": "A 1\n", "/etc/machine-id": testMID,
		}))
		wantID(t, src, c.id)
		wantData(t, src, c.data)
		if src.Network() != (c.data != "dir") || strings.Contains(src.Name()+src.Ref(), "SECRET") {
			t.Errorf("%s: name %q, network %v", c.text, src.Name(), src.Network())
		}
	}
	wantID(t, only(t, newMachine(t, tree{cmdline: "ds=nocloud;i=given", seedFiles + "meta-data": "instance-id: a"})), "given")
	for _, line := range []string{"ds=nocloud;s=/missing/", "ds=nocloud;s=ftp://files.test/", "ds=ec2;s=" + url, "xds=nocloud;s=" + url} {
		wantRefs(t, newMachine(t, tree{cmdline: line}), auto())
	}
}

func TestSeedTakenOffTheServer(t *testing.T) {
	src := only(t, newMachine(t, tree{"/proc/cmdline": "ds=nocloud;s=" + site(t, nil), "/etc/machine-id": testMID}))
	if id, err := src.InstanceID(t.Context()); !errors.Is(err, ErrNotPresent) {
		t.Errorf("id %q, %v", id, err)
	}
	wantData(t, src, "")
}

func TestPartsFromUserData(t *testing.T) {
	config := "#cloud-config\nhostname: web\nssh_authorized_keys: [" + key1 + "]\n"
	for _, c := range []struct {
		meta, userData string
		ask, want      Parts
	}{
		{"", config, everything, Hostname | SSHKeys},
		{"", config, SSHKeys, SSHKeys},
		{"", "#cloud-config\nssh_authorized_keys: [damaged]\n", everything, 0},
		{"local-hostname: db", config, everything, SSHKeys},
		{"public-keys: " + key1, config, everything, Hostname},
		{"public-keys: " + key2, config, everything, Hostname | SSHKeys},
	} {
		src := only(t, newMachine(t, tree{seedFiles + "meta-data": c.meta, seedFiles + "user-data": c.userData}))
		if got := src.Describe(t.Context(), c.ask).FromUserData; got != c.want {
			t.Errorf("%+v: got %d", c, got)
		}
	}
}
