package network

import (
	"net/netip"
	"reflect"
	"regexp"
	"strings"
	"testing"
)

// TestNoFieldCarriesText puts a line break in each string and address of a
// model in turn, so that a field added later cannot be forgotten.
func TestNoFieldCarriesText(t *testing.T) {
	const bad = "a\nInjected=1"
	c := mustParse(t, everything)
	c.DNS, c.Routes = c.Devices[0].DNS, []Route{c.Devices[0].Routes[0]}
	tried := 0
	var walk func(v reflect.Value, name string)
	walk = func(v reflect.Value, name string) {
		var spoilt reflect.Value
		switch {
		case v.Type() == reflect.TypeFor[netip.Addr]():
			spoilt = reflect.ValueOf(netip.MustParseAddr("fe80::1").WithZone(bad))
		case v.Type() == reflect.TypeFor[netip.Prefix]() || name == ".Warnings":
		case v.Kind() == reflect.String:
			spoilt = reflect.ValueOf(bad)
		case v.Kind() == reflect.Struct:
			for i := range v.NumField() {
				walk(v.Field(i), name+"."+v.Type().Field(i).Name)
			}
		case v.Kind() == reflect.Slice:
			for i := range v.Len() {
				walk(v.Index(i), name)
			}
		}
		if spoilt.IsValid() {
			saved := reflect.ValueOf(v.Interface())
			v.Set(spoilt)
			if err := c.Validate(); err == nil || strings.Contains(err.Error(), "Injected") {
				t.Errorf("with text in %s, Validate gives %v", name, err)
			}
			v.Set(saved)
			tried++
		}
	}
	walk(reflect.ValueOf(c).Elem(), "")
	if err := c.Validate(); err != nil || tried < 100 {
		t.Errorf("tried %d fields, and then: %v", tried, err)
	}
}

var (
	plainLine = regexp.MustCompile(`^(|# Written by textar-agent [a-zA-Z' .]+|\[[A-Za-z0-9]+\]|[A-Za-z0-9_-]+=[\w .:,;/*?+=\[\]-]+|(nameserver|search) [\w .:-]+)$`)
	plainName = regexp.MustCompile(`^etc/(resolv.conf|(systemd/network|NetworkManager/system-connections)/\d\d-textar-[\w.-]+)$`)
)

// checkFiles plans a Config for both daemons, and requires each line of each
// file to be one that the writers mean to print.
func checkFiles(t *testing.T, c *Config) {
	t.Helper()
	for _, daemon := range []string{"systemd-networkd.service", "NetworkManager.service"} {
		root := newRoot(enabledUnit(daemon))
		p, err := root.inspect().PlanPlatform(c, []Card{ens3, ens4})
		if err != nil {
			t.Fatal(err)
		}
		seen := map[string]bool{}
		for _, f := range p.Files {
			if !plainName.MatchString(f.Path) || seen[f.Path] {
				t.Errorf("the plan writes %q", f.Path)
			}
			seen[f.Path] = true
			for text := range strings.SplitSeq(string(f.Content), "\n") {
				if !plainLine.MatchString(text) {
					t.Errorf("%s holds %q", f.Path, text)
				}
			}
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(everything)
	f.Add(wifi)
	for _, tc := range goodDocuments {
		f.Add(tc.text)
	}
	f.Fuzz(checkDocument)
}

func checkDocument(t *testing.T, text string) {
	if c, err := Parse([]byte(text)); err == nil {
		checkFiles(t, c)
	}
	if doc, err := ParseSigned([]byte(text)); err == nil {
		if _, err := newRoot(debianRoot, defaultNetplan).inspect().PlanSigned(doc, nil); err != nil {
			t.Errorf("a valid document does not plan: %v", err)
		}
	}
}

func FuzzParseOpenStack(f *testing.F) {
	f.Add(openStackData)
	f.Fuzz(checkOpenStack)
}

func checkOpenStack(t *testing.T, text string) {
	if c, err := ParseOpenStack([]byte(text)); err == nil {
		checkFiles(t, c)
	}
}

// TestEachWordDamaged replaces each key and value of some documents in turn.
// Whatever is accepted must still give sound files.
func TestEachWordDamaged(t *testing.T) {
	word := regexp.MustCompile(`"[^"]*"|[\w./+-]+`)
	damage := func(text string, check func(*testing.T, string)) {
		for _, at := range word.FindAllStringIndex(text, -1) {
			for _, bad := range []string{`"a\n[Network]\nDNS=192.0.2.66"`, `"../a"`, "null", "[{a: []}]", "0"} {
				check(t, text[:at[0]]+bad+text[at[1]:])
			}
		}
	}
	damage(everything, checkDocument)
	damage(wifi, checkDocument)
	damage(goodDocuments["a bond that shares a member's MAC"].text, checkDocument)
	damage(goodDocuments["Proxmox's seed, whose global name server must reach the links"].text, checkDocument)
	damage(openStackData, checkOpenStack)
}

// FuzzInspect gives the image's own files any content.
func FuzzInspect(f *testing.F) {
	f.Add("[Match]\nName=e*\nMACAddress=52:54:00:00:00:01\n[connection]\ntype=ethernet\nsource *\niface ens3 inet dhcp")
	f.Add(everything)
	f.Fuzz(func(t *testing.T, text string) {
		for _, daemon := range [][]string{debianRoot, nmRoot} {
			root := newRoot(daemon, ifupdownUnits)
			for _, name := range []string{"etc/netplan/a.yaml", networkdDir + "/a.network", keyfileDir + "/a", "etc/network/interfaces", plainRecord} {
				root[name] = newRoot(files("x=" + text))["x"]
			}
			root.platform(t, static, ens3)
			root.platform(t, "")
		}
	})
}
