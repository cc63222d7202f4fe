//go:build linux

package source

import (
	"cmp"
	"context"

	"github.com/textaragent/textar-agent/policy"
)

// cloudInit is what cloud-init fetched in this boot, on any platform it knows.
type cloudInit struct {
	label
	m  *Machine
	id string
}

func findCloudInit(_ context.Context, s *search, spec policy.Source) []provider {
	id := s.text("/run/cloud-init/.instance-id")
	// cloud-init makes this id up when it reaches no source, and an outage is
	// not a new instance.
	if id == "" || id == "iid-datasource-none" {
		return nil
	}
	s.answered = true
	return []provider{cloudInit{label{ref: spec.Name}, s.Machine, id}}
}

func (c cloudInit) InstanceID(context.Context) (string, error) { return cleanID(c.id) }

// UserData reads the bytes as received. The user-data.txt.i beside them is
// re-serialised, which breaks a signature.
func (c cloudInit) UserData(context.Context) ([]byte, error) {
	return orNone(readIn(c.m.root(), "/var/lib/cloud/instance/user-data.txt", c.m.MaxSize))
}

// describe gives no network, which cloud-init has set up itself.
func (c cloudInit) describe(ctx context.Context, d *description) {
	var doc struct {
		V1 struct {
			Hostname string   `json:"local_hostname"`
			Keys     []string `json:"public_ssh_keys"`
			Cloud    string   `json:"cloud_name"`
			Zone     string   `json:"availability_zone"`
			Platform string
			Region   string
		}
	}
	if d.document(ctx, Hostname|SSHKeys|Facts, c.m.readFile, "/run/cloud-init/instance-data.json", &doc) {
		d.setHostname(doc.V1.Hostname)
		d.addKeys(doc.V1.Keys...)
		d.setPlace(doc.V1.Region, doc.V1.Zone)
		d.setCloud(doc.V1.Cloud)
		d.Platform = cmp.Or(d.word("platform's name", doc.V1.Platform), d.Platform)
	}
}
