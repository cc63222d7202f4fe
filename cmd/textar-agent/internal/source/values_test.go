//go:build linux

package source

import (
	"maps"
	"net/http"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/policy"
)

var valueNames = []string{"node_role", "port", "absent", "admin_pass"}

func wantValues(t *testing.T, src Source) {
	t.Helper()
	got, err := src.Values(t.Context(), valueNames)
	if want := map[string]string{"node_role": "server", "port": "0443"}; err != nil || !maps.Equal(got, want) {
		t.Errorf("%s: got %q, %v", src.Name(), got, err)
	}
}

func TestValuesOfEachCloud(t *testing.T) {
	const (
		tags = `{"tags": ["plain", "Node-Role:server", "port=0443", "token:SECRET"]}`
		ec2  = "/latest/meta-data/tags/instance/"
		gce  = "/computeMetadata/v1/"
	)
	ec2Tags := tree{ec2: "Node-Role\nport\ntoken\nCost Centre", ec2 + "Node-Role": "server", ec2 + "port": "0443", ec2 + "token": "SECRET"}
	platforms := map[string]tree{
		"nocloud": {"/meta-data": "node-role: server\nport: 0443\nabsent: null\nadmin_pass: SECRET\n"},
		"ec2":     ec2Tags, "alibaba": ec2Tags,
		"gce": {
			gce + "instance/attributes/": "node-role\ntoken\n", gce + "instance/attributes/node-role": "server", gce + "instance/attributes/token": "SECRET",
			gce + "project/attributes/": "node-role\nport\n", gce + "project/attributes/node-role": "agent", gce + "project/attributes/port": "0443",
		},
		"azure":        {"/metadata/instance?api-version=2021-08-01": `{"compute": {"tags": "a:b;absent:c", "tagsList": [{"name": "Node_Role", "value": "server"}, {"name": "port", "value": "0443"}]}}`},
		"openstack":    {"/openstack/latest/meta_data.json": `{"meta": {"node_role": "server"}, "node_role": "agent", "port": "0443", "absent": null, "admin_pass": "SECRET"}`},
		"oracle":       {"/opc/v2/instance/": `{"metadata": {"node_role": "server"}, "freeformTags": {"Port": "0443"}}`},
		"digitalocean": {"/metadata/v1.json": tags}, "akamai": {"/v1/instance": tags}, "scaleway": {"/conf?format=json": tags},
		"lxd": {
			"/1.0/config": `["/1.0/config/user.node-role", "/1.0/config/user.token", "/1.0/config/cloud-init.port"]`, "/1.0/config/user.node-role": "server",
			"/1.0/config/user.token": "SECRET", "/1.0/meta-data": "port: 0443\n",
		},
	}
	forEachCloud(t, func(t *testing.T, c mockCloud, m *Machine) {
		files, handler := platforms[c.name], c.handler(platforms[c.name])
		src := c.source(t, m, func(w http.ResponseWriter, r *http.Request) {
			if files[r.RequestURI] == "SECRET" {
				t.Errorf("%s is fetched, though no bundle wants it", r.RequestURI)
			}
			handler(w, r)
		})
		if src.HasValues() != (files != nil) {
			t.Fatalf("HasValues is %v", src.HasValues())
		} else if files == nil {
			return
		}
		wantValues(t, src)
		// A service that fails must not pass for one with no values.
		if got, err := c.source(t, m, status(http.StatusTeapot)).Values(t.Context(), valueNames); err == nil {
			t.Errorf("a failing service gives %q", got)
		}
	})
}

func TestValuesOfVMware(t *testing.T) {
	wantValues(t, only(t, vmwareGuest(t, tree{"metadata": inBase64("node-role: server\nport: 0443\n"), "metadata.encoding": "base64"})))
	properties := tree{"instance-id": "i-1", "node-role": "server", "port": "0443", "absent": ""}
	wantValues(t, only(t, vmwareGuest(t, tree{"ovfEnv": ovfEnvironment(properties)})))
}

func TestValuesOfOtherShapes(t *testing.T) {
	m := newMachine(t, tree{
		"/run/cloud-init/.instance-id":       "i-1",
		"/run/cloud-init/instance-data.json": `{"ds": {"meta_data": {"meta": [], "tags": {"instance": {"Node-Role": "server"}}, "port": "0443"}}}`,
	})
	wantValues(t, only(t, m, policy.Source{Name: "cloud-init"}))
	for _, row := range []struct {
		cloud string
		files tree
		want  map[string]string
	}{
		{"azure", tree{"/metadata/instance?api-version=2021-08-01": `{"compute": {"tags": "a:1;b:2:3"}}`}, map[string]string{"a": "1", "b": "2:3"}},
		{"ec2", tree{"/latest/meta-data/instance-type": "t3.micro"}, map[string]string{"instance_type": "t3.micro"}},
		{"openstack", tree{"/openstack/latest/meta_data.json": `{"a": 7, "b": ["x"]}`}, map[string]string{"a": "7", "b": ""}},
		{"scaleway", tree{"/conf?format=json": `{"tags": ["a=1", "a=2", "b=` + strings.Repeat("x", 999) + `"]}`}, map[string]string{"a": "", "b": strings.Repeat("x", 256)}},
		{"nocloud", tree{"/meta-data": "a: 'SECRET\n"}, nil},
	} {
		c := mockNamed(row.cloud)
		got, err := c.source(t, m, c.handler(row.files)).Values(t.Context(), []string{"a", "b", "instance_type"})
		if !maps.Equal(got, row.want) || (err != nil) != (row.want == nil) {
			t.Errorf("%s: got %q, %v", row.cloud, got, err)
		}
	}
}
