//go:build linux

package source

import (
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/policy"
)

// The disc here is a file with UDF's mark, so mounting it fails. The guest tests have a real one.
func TestAzureDiscThatCannotBeRead(t *testing.T) {
	c := mockNamed("azure")
	with := func(device, userData string) Source {
		m := newMachine(t, tree{
			"/sys/class/block/" + device + "/size": "128", "/run/empty": "",
			"/dev/" + device: strings.Repeat("\x00", 17*2048) + "\x00NSR02",
		})
		return c.source(t, m, c.handler(nil, c.body(userData)))
	}
	wantData(t, with("sr0", "data"), "data")
	_, err := with("sr0", "").UserData(t.Context())
	wantError(t, err, "cannot read the custom data on /dev/sr0")
	// A data disk is not taken for the disc.
	wantData(t, with("sdc", ""), "")
}

func TestAzureOlderAPI(t *testing.T) {
	c := mockNamed("azure")
	older := tree{"/metadata/instance?api-version=2019-06-01": `{"compute": {"name": "web"}}`}
	c.dataPath = "/metadata/instance?api-version=2021-08-01"
	spec := policy.Source{Name: c.name, Endpoint: serve(t, c.handler(older, status(400)))}
	wantDescription(t, only(t, newMachine(t, nil), spec), Hostname, "hostname web\n")
}
