//go:build linux

package source

import (
	"cmp"
	"encoding/base64"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/rogpeppe/go-internal/txtar"

	"github.com/textaragent/textar-agent/internal/host/network"
	"github.com/textaragent/textar-agent/policy"
)

const (
	key1 = "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIIJC1ajuccz4T3dr7RZsAtnP28Y1xGcBtpfULA2yG6FM"
	key2 = "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAICmHayIsvAaM7IbUErpjnxXWRk8bIRdleIGZaJXVmScb"
)

// withKeys puts real keys in place of the words KEY1 and KEY2.
func withKeys(text string) string {
	return strings.NewReplacer("KEY2_AS_TAG", strings.ReplaceAll(key2, " ", "_"), "KEY1", key1, "KEY2", key2).Replace(text)
}

// mockCloud is a metadata service as its provider describes it. Its other files
// are in testdata/NAME.txtar, beside the description that they should give.
type mockCloud struct {
	name, dataPath, idPath, id string
	// Every GET must have this header. If there is a tokenPath, the value comes
	// from a PUT to it that has ttlHeader.
	header, value, tokenPath, ttlHeader string
	base64                              bool
}

func mockClouds() []mockCloud {
	const ec2ID = "/latest/meta-data/instance-id"
	return []mockCloud{
		{name: "nocloud", dataPath: "/user-data", idPath: "/meta-data"},
		{
			name: "ec2", dataPath: "/latest/user-data", idPath: ec2ID, header: "X-aws-ec2-metadata-token", value: "token",
			tokenPath: "/latest/api/token", ttlHeader: "X-aws-ec2-metadata-token-ttl-seconds",
		},
		{
			name: "gce", dataPath: "/computeMetadata/v1/instance/attributes/user-data", idPath: "/computeMetadata/v1/instance/id",
			header: "Metadata-Flavor", value: "Google",
		},
		{
			name: "azure", dataPath: "/metadata/instance/compute/userData?api-version=2021-01-01&format=text", id: testUUID,
			header: "Metadata", value: "true", base64: true,
		},
		{name: "openstack", dataPath: "/openstack/latest/user_data", idPath: "/openstack/latest/meta_data.json"},
		{name: "digitalocean", dataPath: "/metadata/v1/user-data", idPath: "/metadata/v1/id"},
		{name: "hetzner", dataPath: "/hetzner/v1/userdata", idPath: "/hetzner/v1/metadata/instance-id"},
		{
			name: "oracle", dataPath: "/opc/v2/instance/metadata/user_data", idPath: "/opc/v2/instance/id",
			header: "Authorization", value: "Bearer Oracle", base64: true,
		},
		{name: "vultr", dataPath: "/latest/user-data", idPath: "/v1.json"},
		{
			name: "akamai", dataPath: "/v1/user-data", idPath: "/v1/instance", id: "12345678901234567890", base64: true,
			header: "Metadata-Token", value: "token", tokenPath: "/v1/token", ttlHeader: "Metadata-Token-Expiry-Seconds",
		},
		{name: "scaleway", dataPath: "/user_data/cloud-init", idPath: "/conf?format=json"},
		{
			name: "alibaba", dataPath: "/latest/user-data", idPath: ec2ID, header: "X-aliyun-ecs-metadata-token", value: "token",
			tokenPath: "/latest/api/token", ttlHeader: "X-aliyun-ecs-metadata-token-ttl-seconds",
		},
		{name: "upcloud", dataPath: "/metadata/v1/user_data", idPath: "/metadata/v1.json"},
		{name: "exoscale", dataPath: "/1.0/user-data", idPath: "/1.0/meta-data/instance-id"},
		{name: "cloudstack", dataPath: "/latest/user-data", idPath: ec2ID},
		{name: "lxd", dataPath: "/1.0/config/cloud-init.user-data", idPath: "/1.0/meta-data"},
	}
}

func mockNamed(name string) mockCloud {
	for _, c := range mockClouds() {
		if c.name == name {
			return c
		}
	}
	panic("no mock for " + name)
}

func (c mockCloud) files(t testing.TB) tree {
	archive, err := txtar.ParseFile("testdata/" + c.name + ".txtar")
	if err != nil {
		t.Fatal(err)
	}
	files := tree{}
	for _, f := range archive.Files {
		files[f.Name] = withKeys(string(f.Data))
	}
	return files
}

// body is a reply that holds user-data.
func (c mockCloud) body(data string) http.HandlerFunc {
	if c.base64 {
		data = base64.StdEncoding.EncodeToString([]byte(data))
	}
	return text(data)
}

// handler serves files. For the user-data it gives each reply in turn, and then the last one.
func (c mockCloud) handler(files tree, replies ...http.HandlerFunc) http.HandlerFunc {
	var calls atomic.Int64
	return func(w http.ResponseWriter, r *http.Request) {
		body, exists := files[r.RequestURI]
		wantsJSON := r.Header.Get("Accept") == "application/json"
		switch {
		case r.Method == http.MethodPut && r.RequestURI == c.tokenPath && r.Header.Get(c.ttlHeader) != "" && !wantsJSON:
			fmt.Fprint(w, c.value)
		case r.Method != http.MethodGet || r.Header.Get(c.header) != c.value || c.name == "akamai" && wantsJSON != exists:
			w.WriteHeader(http.StatusBadRequest)
		case exists:
			fmt.Fprint(w, body)
		case r.RequestURI == c.dataPath && replies != nil:
			replies[min(int(calls.Add(1)), len(replies))-1](w, r)
		default:
			w.WriteHeader(http.StatusNotFound)
		}
	}
}

// listen serves h on loopback or, for LXD, on a socket in the machine's tree.
func (c mockCloud) listen(t *testing.T, m *Machine, h http.HandlerFunc) policy.Source {
	if c.name != "lxd" {
		return policy.Source{Name: c.name, Endpoint: serve(t, h) + "/"}
	}
	socket := m.path("/dev/lxd/sock")
	must(t, os.RemoveAll(socket))
	must(t, os.MkdirAll(filepath.Dir(socket), 0o755))
	listener, err := net.Listen("unix", socket)
	must(t, err)
	server := &httptest.Server{Listener: listener, Config: &http.Server{Handler: h}}
	server.Start()
	t.Cleanup(server.Close)
	return policy.Source{Name: c.name}
}

func (c mockCloud) source(t *testing.T, m *Machine, h http.HandlerFunc) Source {
	return only(t, m, c.listen(t, m, h))
}

func text(body string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, body) }
}

func status(code int, header ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		if header != nil {
			w.Header().Set(header[0], header[1])
		}
		w.WriteHeader(code)
	}
}

func cutShort(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Length", "50")
	fmt.Fprint(w, "half")
}

func silent(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }

const everything = Hostname | SSHKeys | Facts | Network

func wantDescription(t *testing.T, src Source, parts Parts, want string) {
	t.Helper()
	if got := show(src.Describe(t.Context(), parts)); got != withKeys(want) {
		t.Errorf("%s describes\n%s\nwant\n%s", src.Name(), got, withKeys(want))
	}
}

// show prints a line for each part that is set.
func show(i Instance) string {
	var out strings.Builder
	line := func(when bool, words ...string) {
		if when {
			fmt.Fprintln(&out, strings.Join(words, " "))
		}
	}
	line(i.Hostname != "", "hostname", i.Hostname)
	for _, key := range i.SSHKeys {
		line(true, "key", key)
	}
	line(i.Platform != "", "platform", i.Platform, i.Cloud)
	line(i.Platform+i.Region+i.Zone != "", "place", cmp.Or(i.Region, "-"), cmp.Or(i.Zone, "-"))
	line(i.Platform != "" || cmp.Or(i.PrivateIPv4, i.PublicIPv4, i.IPv6).IsValid(),
		"addresses", showAddr(i.PrivateIPv4, "-"), showAddr(i.PublicIPv4, "-"), showAddr(i.IPv6, "-"))
	if i.Network != nil {
		for _, device := range i.Network.Devices {
			line(true, showDevice(device)...)
		}
		for _, server := range i.Network.DNS.Servers {
			line(true, "dns", server.String())
		}
	}
	for _, warning := range i.Warnings {
		_, cause, _ := strings.Cut(warning, ": ")
		line(true, "warning", cause)
	}
	return out.String()
}

func showAddr(addr netip.Addr, none string) string {
	if addr.IsValid() {
		return addr.String()
	}
	return none
}

// showDevice writes a metric as =N, a gateway as >ADDRESS and a table as @N.
func showDevice(d network.Device) []string {
	words := []string{"card", d.ID}
	add := func(when bool, word string) {
		if when {
			words = append(words, word)
		}
	}
	number := func(sign string, n *uint32) string {
		if n == nil || *n == 0 {
			return ""
		}
		return fmt.Sprint(sign, *n)
	}
	if !d.Match.MAC.IsZero() {
		words[1] = d.Match.MAC.String()
	}
	add(d.Match.Driver != "", d.Match.Driver)
	add(d.DHCP4.Enabled, "dhcp4"+number("=", d.DHCP4.Metric))
	add(d.DHCP6.Enabled, "dhcp6"+number("=", d.DHCP6.Metric))
	add(d.AcceptRA == network.On, "ra")
	add(d.Optional, "optional")
	add(d.Keep, "keep")
	add(d.MTU != 0, number("mtu=", &d.MTU))
	for _, address := range d.Addresses {
		add(true, address.String())
	}
	for _, r := range d.Routes {
		add(true, r.To.String()+">"+showAddr(r.Via, "")+number("=", r.Metric)+number("@", &r.Table))
	}
	for _, r := range d.Rules {
		add(true, "from="+r.From.String()+number("@", &r.Table))
	}
	return words
}
