package dispatch

import (
	"cmp"
	"context"
	"path"
	"slices"
)

// A Job is work that the policy asks for, and not the bundle, such as taking the
// platform's host name. Its actions join the bundle's plan and run in the same
// stages, even after the bundle has failed. The policy's rules for files do not
// apply to them. Whatever goes wrong with a job is a warning, and ends only that job.
type Job struct {
	// Name stands where the name of an entry would, as in "platform.hostname".
	Name string
	// Phase is the stage of its actions: Network, Early or Files. They come before
	// the bundle's steps of that stage or, with Last, after them.
	Phase Phase
	Last  bool
	// Plan is like [Handler.Plan]. The request shows the root with the files of the
	// steps before the job's. The claims are those in force.
	Plan func(ctx context.Context, req *Request, claims Claims) (JobEffects, error)
}

// JobEffects is what a job comes to.
type JobEffects struct {
	// Actions all run, whatever their Frequency says.
	Actions []Action
	// NeedsFiles leaves the actions out of a run that fails to write the bundle's files.
	NeedsFiles bool
	// SpareRoom is for a job that makes room on the disk, and says how many bytes are
	// free without it. If the bundle plainly needs fewer before the [Late] stage, the
	// actions open that stage, and logins need not wait for them.
	SpareRoom int64
	// Records are put in the state once the actions have succeeded, for the job to
	// tell at a later boot what it has done. An empty value removes a record.
	Records map[string]string
}

// A plannedJob is how a job stands in one run.
type plannedJob struct {
	Job
	JobEffects
	// left counts the steps that have yet to succeed.
	left int
	// err is why the job cannot go on.
	err error
}

// Claims name the jobs of a boot that a bundle takes over from the policy and the
// platform. A claim holds from the moment that the bundle is accepted, even if one
// of its steps then fails.
type Claims struct {
	// Hostname says that the bundle decides the machine's name. With KeepHostname,
	// it decides on the name that the image has.
	Hostname     bool `json:"hostname,omitempty"`
	KeepHostname bool `json:"keep_hostname,omitempty"`
	// Network says that it describes the whole network.
	Network bool `json:"network,omitempty"`
	// SSHKeys says that the platform's SSH keys are to be left out.
	SSHKeys bool `json:"ssh_keys,omitempty"`
	// HostKeys says that it brings or makes sshd's own keys.
	HostKeys bool `json:"host_keys,omitempty"`
	// Growth says that it decides whether the root grows.
	Growth bool `json:"growth,omitempty"`
	// DefaultUser is the bundle's name for the user who gets the platform's SSH keys.
	DefaultUser string `json:"default_user,omitempty"`
	// Users are the accounts that it describes. The platform makes none of them,
	// and gives none of them sudo.
	Users []string `json:"users,omitempty"`
}

// add takes in more claims. Of two default users, the later counts.
func (c *Claims) add(more Claims) {
	c.Hostname, c.KeepHostname = c.Hostname || more.Hostname, c.KeepHostname || more.KeepHostname
	c.Network, c.SSHKeys = c.Network || more.Network, c.SSHKeys || more.SSHKeys
	c.HostKeys, c.Growth = c.HostKeys || more.HostKeys, c.Growth || more.Growth
	c.DefaultUser = cmp.Or(more.DefaultUser, c.DefaultUser)
	if len(more.Users) > 0 {
		c.Users = slices.Compact(slices.Sorted(slices.Values(slices.Concat(c.Users, more.Users))))
	}
}

// addPath takes in what it claims to write a file, whichever entry does so.
func (c *Claims) addPath(name string) {
	isHostKey, _ := path.Match("etc/ssh/ssh_host_*_key", name) // the pattern is good
	c.Hostname, c.HostKeys = c.Hostname || name == "etc/hostname", c.HostKeys || isHostKey
}
