//go:build linux

package source

import (
	"context"
	"errors"

	"github.com/textaragent/textar-agent/internal/text/platform"
	"github.com/textaragent/textar-agent/policy"
)

// findFunc returns those of a kind's sources that are present.
type findFunc func(context.Context, *search, policy.Source) []provider

// kind is a line of the table.
type kind struct {
	name string
	// detect tells a cloud by its firmware. It is nil for a local source,
	// which costs little enough to look for on every machine.
	detect func(*Machine) bool
	find   findFunc
	// report is set for a platform that waits to hear how the boot went.
	report func(ctx context.Context, s *service, failure error) error
}

// table lists the sources in the order that `auto` tries them.
func table() []kind {
	return []kind{
		{"credential", nil, findCredential, nil},
		{"cmdline", nil, findCmdline, nil},
		{"file", nil, findFiles, nil},
		{"fw_cfg", nil, findFwCfg, nil},
		{platform.NoCloud, nil, findNoCloud, nil},
		{platform.ConfigDrive, nil, findConfigDrive, nil},
		{platform.CloudInit, nil, findCloudInit, nil},
		{platform.EC2, onEC2, cloud(newEC2), nil},
		{platform.GCE, onGCE, cloud(newGCE), nil},
		{platform.Azure, onAzure, findAzure, reportToAzure},
		{platform.OpenStack, onOpenStack, cloud(newOpenStack), nil},
		{platform.DigitalOcean, onDigitalOcean, cloud(newDigitalOcean), nil},
		{platform.Hetzner, onHetzner, cloud(newHetzner), nil},
		{platform.Oracle, onOracle, cloud(newOracle), nil},
		{platform.Vultr, onVultr, cloud(newVultr), nil},
		{platform.Akamai, onAkamai, cloud(newAkamai), nil},
		{platform.Scaleway, onScaleway, cloud(newScaleway), reportToScaleway},
		{platform.Alibaba, onAlibaba, cloud(newAlibaba), nil},
		{platform.UpCloud, onUpCloud, cloud(newUpCloud), nil},
		{platform.Exoscale, onExoscale, cloud(newExoscale), nil},
		{platform.CloudStack, onCloudStack, cloud(newCloudStack), nil},
		{platform.VMware, onVMware, findVMware, nil},
		{platform.LXD, onLXD, findLXD, reportToLXD},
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
	return kind{name: spec.Name, find: func(context.Context, *search, policy.Source) []provider {
		return []provider{broken{label{ref: spec.Name}, errors.New("there is no source of this name; correct boot.sources")}}
	}}
}

// onOtherCloud reports whether the firmware shows a cloud, and not the named one.
func (m *Machine) onOtherCloud(name string) (other bool) {
	for _, k := range table() {
		if k.detect != nil && k.detect(m) {
			if other = k.name != name; !other {
				break
			}
		}
	}
	return other
}
