// Package platform lists the platforms that can give a machine its user-data
// and describe it. The policy, the sources and the size report all read this
// list, so it imports nothing of the project.
package platform

import "sort"

// The platforms' names, as a policy writes them. They are stored in the state.
const (
	NoCloud      = "nocloud"
	ConfigDrive  = "configdrive"
	CloudInit    = "cloud-init"
	EC2          = "ec2"
	GCE          = "gce"
	Azure        = "azure"
	OpenStack    = "openstack"
	DigitalOcean = "digitalocean"
	Hetzner      = "hetzner"
	Oracle       = "oracle"
	Vultr        = "vultr"
	Akamai       = "akamai"
	Scaleway     = "scaleway"
	Alibaba      = "alibaba"
	UpCloud      = "upcloud"
	Exoscale     = "exoscale"
	CloudStack   = "cloudstack"
	VMware       = "vmware"
	LXD          = "lxd"
)

// A Platform is a kind of source that knows which instance a machine is.
type Platform struct {
	Name string
	// Cloud is cloud-init's cloud_name for it, where that is not Name.
	Cloud string
	// Local is set if it has no address for a policy's endpoint to replace.
	Local bool
	// Limit is zero where the platform has none, or publishes none.
	Limit Limit
}

// A Limit is what a platform takes as user-data.
type Limit struct {
	// Provider and Size name the platform and the limit to people.
	Provider, Size string
	Bytes          int64
	TextOnly       bool
}

// All returns the platforms.
func All() []Platform {
	// Several limits count the user-data in base64, which takes 4 bytes for 3.
	return []Platform{
		{Name: ConfigDrive, Cloud: OpenStack, Local: true},
		{Name: CloudInit, Local: true},
		{Name: NoCloud},
		{Name: EC2, Cloud: "aws", Limit: Limit{"EC2", "16 KiB", 16 << 10, false}},
		{Name: GCE, Limit: Limit{"GCE", "256 KiB", 256 << 10, true}},
		{Name: Azure, Limit: Limit{"Azure", "64 KB", 64_000, false}},
		{Name: OpenStack, Limit: Limit{"OpenStack", "48 KiB", 65535 / 4 * 3, false}},
		{Name: DigitalOcean, Limit: Limit{"DigitalOcean", "64 KiB", 64 << 10, true}},
		{Name: Hetzner, Limit: Limit{"Hetzner", "32 KiB", 32 << 10, true}},
		{Name: Oracle, Limit: Limit{"Oracle", "24 KB", 32_000 / 4 * 3, false}},
		{Name: Vultr},
		{Name: Akamai},
		{Name: Scaleway},
		{Name: Alibaba, Cloud: "aliyun", Limit: Limit{"Alibaba", "32 KB", 32_000, false}},
		{Name: UpCloud},
		{Name: Exoscale, Limit: Limit{"Exoscale", "24 KiB", 32767 / 4 * 3, false}},
		{Name: CloudStack, Limit: Limit{"CloudStack", "24 KiB", 32768 / 4 * 3, false}},
		{Name: VMware, Local: true},
		{Name: LXD, Local: true},
	}
}

// Limits returns the platforms' limits, the tightest first.
func Limits() (limits []Limit) {
	for _, p := range All() {
		if p.Limit.Bytes > 0 {
			limits = append(limits, p.Limit)
		}
	}
	sort.SliceStable(limits, func(i, j int) bool { return limits[i].Bytes < limits[j].Bytes })
	return limits
}

// Named returns the platform with the given name.
func Named(name string) (Platform, bool) {
	for _, p := range All() {
		if p.Name == name {
			return p, true
		}
	}
	return Platform{}, false
}
