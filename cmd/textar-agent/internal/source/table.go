//go:build linux

package source

import (
	"context"
	"errors"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/cloud"
	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/provider"
	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/seed"
	"github.com/textaragent/textar-agent/internal/text/platform"
	"github.com/textaragent/textar-agent/policy"
)

// kind is a line of the table.
type kind struct {
	name string
	// detect tells a cloud by its firmware. It is nil for a local source,
	// which costs little enough to look for on every machine.
	detect func(*provider.Machine) bool
	// find returns those of the kind's sources that are present.
	find func(context.Context, *seed.Search, policy.Source) []provider.Source
	// report tells a cloud how the boot went.
	report func(ctx context.Context, s *seed.Search, spec policy.Source, failure error) error
}

// table lists the sources in the order that `auto` tries them.
func table() []kind {
	on := func(name string, p cloud.Platform) kind { return kind{name, p.Detect, p.Find, p.Report} }
	return []kind{
		{"credential", nil, findCredential, nil},
		{"cmdline", nil, findCmdline, nil},
		{"file", nil, findFiles, nil},
		{"fw_cfg", nil, findFwCfg, nil},
		{platform.NoCloud, nil, seed.FindNoCloud, nil},
		{platform.ConfigDrive, nil, seed.FindConfigDrive, nil},
		{platform.CloudInit, nil, seed.FindCloudInit, nil},
		on(platform.EC2, cloud.EC2()),
		on(platform.GCE, cloud.GCE()),
		on(platform.Azure, cloud.Azure()),
		on(platform.OpenStack, cloud.OpenStack()),
		on(platform.DigitalOcean, cloud.DigitalOcean()),
		on(platform.Hetzner, cloud.Hetzner()),
		on(platform.Oracle, cloud.Oracle()),
		on(platform.Vultr, cloud.Vultr()),
		on(platform.Akamai, cloud.Akamai()),
		on(platform.Scaleway, cloud.Scaleway()),
		on(platform.Alibaba, cloud.Alibaba()),
		on(platform.UpCloud, cloud.UpCloud()),
		on(platform.Exoscale, cloud.Exoscale()),
		on(platform.CloudStack, cloud.CloudStack()),
		on(platform.VMware, cloud.VMware()),
		on(platform.LXD, cloud.LXD()),
	}
}

func kindOf(spec policy.Source) kind {
	switch {
	case spec.File != "":
		return kind{name: "file", find: findListedFile}
	case spec.URL != "":
		return kind{name: "url", find: findListedURL}
	}
	for _, k := range table() {
		if k.name == spec.Name {
			return k
		}
	}
	return kind{name: spec.Name, find: func(context.Context, *seed.Search, policy.Source) []provider.Source {
		return provider.Broken(spec.Name, "", errors.New("there is no source of this name; correct boot.sources"))
	}}
}

// onOtherCloud reports whether the firmware shows a cloud, and not the named one.
func (m *Machine) onOtherCloud(name string) (other bool) {
	for _, k := range table() {
		if k.detect != nil && k.detect(m.shared()) {
			if k.name == name {
				return false
			}
			other = true
		}
	}
	return other
}
