package network

import (
	"io/fs"
	"maps"
	"slices"
	"strings"
	"testing"
	"testing/fstest"
)

// A testRoot is a root in memory, to which plans can be applied.
type testRoot fstest.MapFS

// newRoot makes a root from specs of the form "path", "path=content" or "path->target".
func newRoot(specs ...[]string) testRoot {
	root := testRoot{}
	for _, spec := range slices.Concat(specs...) {
		if name, content, ok := strings.Cut(spec, "="); ok {
			root[name] = &fstest.MapFile{Data: []byte(content)}
		} else if name, target, ok := strings.Cut(spec, "->"); ok {
			root[name] = &fstest.MapFile{Data: []byte(target), Mode: fs.ModeSymlink}
		} else {
			root[spec] = &fstest.MapFile{}
		}
	}
	return root
}

func files(specs ...string) []string { return specs }

func enabledUnit(unit string) []string {
	return files("usr/lib/systemd/system/"+unit, "etc/systemd/system/multi-user.target.wants/"+unit+"->/usr/lib/systemd/system/"+unit)
}

var (
	resolved       = enabledUnit("systemd-resolved.service")
	networkdRoot   = slices.Concat(enabledUnit("systemd-networkd.service"), resolved)
	debianRoot     = slices.Concat(networkdRoot, files("usr/sbin/netplan", "usr/sbin/wpa_supplicant"))
	nmRoot         = enabledUnit("NetworkManager.service")
	ifupdownUnits  = slices.Concat(enabledUnit("networking.service"), files("sbin/ifup"))
	defaultNetplan = files("etc/netplan/90-default.yaml=network:\n  ethernets:\n    all-en: {match: {name: 'en*'}, dhcp4: true}")

	ens3 = Card{Name: "ens3", MAC: MAC{0x52, 0x54, 0, 0, 0, 1}, Driver: "virtio_net"}
	ens4 = Card{Name: "ens4", MAC: MAC{0x52, 0x54, 0, 0, 0, 2}, Driver: "virtio_net"}
)

func (r testRoot) inspect() *System { return Inspect(fstest.MapFS(r)) }

func (r testRoot) apply(p *Plan) *Plan {
	for _, f := range p.Files {
		switch {
		case f.Remove:
			delete(r, f.Path)
		case f.Target != "":
			r[f.Path] = &fstest.MapFile{Data: []byte(f.Target), Mode: fs.ModeSymlink}
		default:
			r[f.Path] = &fstest.MapFile{Data: f.Content, Mode: f.Mode}
		}
	}
	return p
}

func (r testRoot) signed(t testing.TB, text string, cards ...Card) *Plan {
	t.Helper()
	doc, err := ParseSigned([]byte(text))
	if err != nil {
		t.Fatal(err)
	}
	p, err := r.inspect().PlanSigned(doc, cards)
	if err != nil {
		t.Fatal(err)
	}
	return r.apply(p)
}

// platform applies a platform's document. An empty one stands for none.
func (r testRoot) platform(t testing.TB, text string, cards ...Card) *Plan {
	t.Helper()
	var c *Config
	if text != "" {
		c = mustParse(t, text)
	}
	p, err := r.inspect().PlanPlatform(c, cards)
	if err != nil {
		t.Fatal(err)
	}
	return r.apply(p)
}

func mustParse(t testing.TB, text string) *Config {
	t.Helper()
	c, err := Parse([]byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return c
}

// ours returns the names of the agent's files, without their directories.
func (r testRoot) ours() string {
	var names []string
	for _, name := range slices.Sorted(maps.Keys(r)) {
		if strings.Contains(name, "textar") {
			names = append(names, name[strings.LastIndex(name, "/")+1:])
		}
	}
	return strings.Join(names, " ")
}

func summary(c *Config) string {
	var lines []string
	links, _ := c.links(nil)
	for _, l := range links {
		lines = append(lines, l.describe())
	}
	return strings.Join(lines, "\n")
}

func equal(t testing.TB, what, got, want string) {
	t.Helper()
	if got != want {
		t.Errorf("%s:\n%s\nwant:\n%s", what, got, want)
	}
}

func warns(t testing.TB, p *Plan, want string) {
	t.Helper()
	if all := strings.Join(p.Warnings, "\n"); !strings.Contains(all, want) || want == "" && all != "" {
		t.Errorf("the warnings are %q, want %q", p.Warnings, want)
	}
}
