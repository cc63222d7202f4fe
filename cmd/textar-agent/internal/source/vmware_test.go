//go:build linux

package source

import (
	"bytes"
	"compress/gzip"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"html"
	"os"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/internal/host/proc"
)

func inBase64(s string) string { return base64.StdEncoding.EncodeToString([]byte(s)) }

func gzipped(s string) string {
	var buf bytes.Buffer
	w := gzip.NewWriter(&buf)
	fmt.Fprint(w, s)
	w.Close()
	return inBase64(buf.String())
}

func ovfEnvironment(properties tree) string {
	text := `<?xml version="1.0"?><Environment xmlns="http://schemas.dmtf.org/ovf/environment/1"
		xmlns:oe="http://schemas.dmtf.org/ovf/environment/1"><PropertySection>`
	for key, value := range properties {
		text += fmt.Sprintf(`<Property oe:key="%s" oe:value="%s"/>`, key, strings.ReplaceAll(html.EscapeString(value), "\n", "&#10;"))
	}
	return text + "</PropertySection></Environment>"
}

// vmwareGuest has stand-ins for the guest tools.
func vmwareGuest(t *testing.T, variables tree) *Machine {
	m := newMachine(t, tree{dmiDir + "product_name": "VMware20,1", dmiDir + "product_uuid": testUUID})
	for key, value := range variables {
		write(t, m, tree{"/host/info-get guestinfo." + key: value + "\n"})
	}
	for tool, script := range (tree{
		// This one fails where the host has no vsock for it.
		"vmware-rpctool": "exit 2",
		"vmtoolsd":       `[ "$1" = --cmd ] && exec /bin/cat "` + m.path("/host") + `/$2"`,
	}) {
		write(t, m, tree{"/bin/" + tool: "#!/bin/sh\n" + script + "\n"})
		must(t, os.Chmod(m.path("/bin/"+tool), 0o755))
	}
	m.RunTool = func(ctx context.Context, tool proc.Tool) error {
		tool.Args[0] = m.path("/bin/" + tool.Args[0])
		return proc.RunTool(ctx, tool)
	}
	return m
}

const staticV2 = "{version: 2, ethernets: {ens192: {addresses: [10.0.0.5/24]}}}"

func TestGuestInfo(t *testing.T) {
	full := strings.Repeat("x", 100)
	for encoding, encode := range map[string]func(string) string{
		"---": func(s string) string { return s }, "b64": inBase64, "gzip+base64": gzipped,
	} {
		with := func(data string) Source {
			return only(t, vmwareGuest(t, tree{"userdata": encode(data), "userdata.encoding": encoding}))
		}
		wantData(t, with(full), full)
		for _, size := range []int{101, 1 << 20} {
			if _, err := with(strings.Repeat("x", size)).UserData(t.Context()); !errors.Is(err, ErrTooLarge) {
				t.Errorf("%d bytes in %s: %v", size, encoding, err)
			}
		}
	}
	for _, variables := range []tree{
		{"userdata": "SECRET!", "userdata.encoding": "base64"},
		{"userdata": "SECRET", "userdata.encoding": "SECRET"},
		{"userdata": gzipped(full)[:24], "userdata.encoding": "gz+b64"},
	} {
		_, err := only(t, vmwareGuest(t, variables)).UserData(t.Context())
		wantError(t, err, "guestinfo.userdata")
	}
	wantRefs(t, vmwareGuest(t, tree{"userdata": "---", "metadata": ""}), auto())
	wantID(t, only(t, vmwareGuest(t, tree{"userdata": "data"})), testUUID)

	for _, network := range []string{"network: " + staticV2, "network.encoding: gzip+base64\nnetwork: " + gzipped(staticV2)} {
		meta := "instance-id: i-1\nlocal-hostname: web\npublic_keys_data: " + key1 + "\n" + network
		src := wantRefs(t, vmwareGuest(t, tree{"metadata": inBase64(meta), "metadata.encoding": "base64"}), auto(), "vmware guestinfo")[0]
		wantID(t, src, "i-1")
		wantData(t, src, "")
		wantDescription(t, src, everything, "hostname web\nkey KEY1\nplatform vmware vmware\nplace - -\naddresses 10.0.0.5 - -\ncard ens192 10.0.0.5/24\n")
	}
}

func TestOVF(t *testing.T) {
	with := func(properties tree) *Machine { return vmwareGuest(t, tree{"ovfEnv": ovfEnvironment(properties)}) }
	src := wantRefs(t, with(tree{
		"instance-id": "i-1", "hostname": "web", "user-data": inBase64("data"), "password": "SECRET",
		"public-keys": key1 + "\n" + key2, "network-config": inBase64("network: " + staticV2),
	}), auto(), "vmware ovf")[0]
	wantID(t, src, "i-1")
	wantData(t, src, "data")
	wantDescription(t, src, Hostname|SSHKeys|Network, "hostname web\nkey KEY1\nkey KEY2\ncard ens192 10.0.0.5/24\n")

	wantID(t, only(t, with(tree{"instance-id": "id-ovf"})), testUUID)
	wantRefs(t, with(tree{"licence": "1"}), auto())
	_, err := only(t, vmwareGuest(t, tree{"ovfEnv": "<a>\n<SECRET></a>"})).UserData(t.Context())
	wantError(t, err, "ovf-env.xml:2: not valid XML")
}

func TestOnlyGuestToolsThatFailAreLogged(t *testing.T) {
	m := vmwareGuest(t, tree{"userdata": "data"})
	var log string
	m.Log = func(format string, args ...any) { log += fmt.Sprintf(format, args...) }
	must(t, os.Remove(m.path("/bin/vmtoolsd")))
	wantRefs(t, m, auto())
	if !strings.Contains(log, "vmware-rpctool: exit status 2") {
		t.Errorf("logged %q", log)
	}
	log = ""
	must(t, os.Remove(m.path("/bin/vmware-rpctool")))
	wantRefs(t, m, auto())
	if log != "" {
		t.Errorf("with no tools, logged %q", log)
	}
}

// Refusing the repeats would take memory by their square.
func TestRepeatedKeysBesideTheNetworkAreNotCompared(t *testing.T) {
	src := only(t, vmwareGuest(t, tree{"metadata": "network: " + staticV2 + "\n" + strings.Repeat("a: 1\n", 500)}))
	wantDescription(t, src, Network, "card ens192 10.0.0.5/24\n")
}
