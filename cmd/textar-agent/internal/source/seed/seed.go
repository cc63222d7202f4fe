//go:build linux

// Package seed finds user-data on drives and in folders: NoCloud's seeds,
// OpenStack's config drive, and what cloud-init has fetched.
package seed

import (
	"context"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/provider"
	"github.com/textaragent/textar-agent/policy"
)

// A Search is one pass over the kinds of source. They share one scan of the drives.
type Search struct {
	*provider.Machine
	// Answered is set once a seed drive or cloud-init has spoken for the platform.
	Answered bool
	// Detected is set while looking for a kind that only `auto` lists.
	Detected bool
	// NoLateDrives is set on a cloud whose machines have no CD drive, and whose disks
	// all have the driver of the root's.
	NoLateDrives bool
	// OnOtherCloud reports whether the firmware shows a cloud, and not the named one.
	OnOtherCloud func(name string) bool

	scanned bool
	drives  []Drive
	scanErr error
}

// cloudInitData is what cloud-init knows of the machine, without the secrets.
const cloudInitData = "/run/cloud-init/instance-data.json"

// FindCloudInit finds what cloud-init fetched in this boot, on any platform it knows.
func FindCloudInit(_ context.Context, s *Search, spec policy.Source) []provider.Source {
	id := s.Text("/run/cloud-init/.instance-id")
	// cloud-init makes this id up when it reaches no source, and an outage is
	// not a new instance.
	if id == "" || id == "iid-datasource-none" {
		return nil
	}
	s.Answered = true
	return []provider.Source{{
		Ref:        spec.Name,
		InstanceID: func(context.Context) (string, error) { return provider.CleanID(id) },
		UserData: func(ctx context.Context) ([]byte, error) {
			// These are the bytes as received. The user-data.txt.i beside them is
			// re-serialised, which breaks a signature.
			return provider.OrNone(s.ReadFile(ctx, "/var/lib/cloud/instance/user-data.txt", s.MaxSize))
		},
		Describe: s.describeCloudInit,
		Values: func(ctx context.Context, v *provider.Values) error {
			return v.ReadJSON(ctx, s.ReadFile, cloudInitData, "ds.meta_data.meta", "ds.meta_data.tags.instance", "ds.meta_data")
		},
	}}
}

// describeCloudInit gives no network, which cloud-init has set up itself.
func (s *Search) describeCloudInit(ctx context.Context, d *provider.Description) {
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
	if d.Document(ctx, provider.Hostname|provider.SSHKeys|provider.Facts, s.ReadFile, cloudInitData, &doc) {
		d.SetHostname(doc.V1.Hostname)
		d.AddKeys(doc.V1.Keys...)
		d.SetPlace(doc.V1.Region, doc.V1.Zone)
		d.SetPlatform(doc.V1.Platform, doc.V1.Cloud)
	}
}
