// Package platform lists the platforms that can give a machine its user-data
// and describe it. The policy, the sources and the size report all read this
// list, so it imports nothing of the project.
package platform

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
}

// All returns the platforms.
func All() []Platform {
	return []Platform{
		{Name: NoCloud},
		{Name: ConfigDrive, Cloud: OpenStack, Local: true},
		{Name: CloudInit, Local: true},
		{Name: EC2, Cloud: "aws"},
		{Name: GCE},
		{Name: Azure},
		{Name: OpenStack},
		{Name: DigitalOcean},
		{Name: Hetzner},
	}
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
