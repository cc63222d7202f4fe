// Package policy decides what a bundle may do, and says why not.
//
// [Load] reads a policy file strictly: anything it does not understand is an
// error with a file name and a line. The [Policy] then answers two kinds of
// question.
//
// Who may do it? Check the bundle's signatures against [Policy.TrustedKeys]
// with package verify, and pass the result to [Policy.Authorize] for each
// entry. It returns a [Grant], which is asked in turn about every path that the
// entry would write.
//
// May it be done at all? [Policy.CheckPath] and the other Check methods apply
// the rules that hold whoever signed.
//
// A refusal names the rule and what to do about it. It leaves out the entry's
// name and line, for the caller to add.
package policy

import (
	"iter"
	"slices"
	"time"

	"github.com/textaragent/textar-agent/verify"
)

// Policy is a policy file with its defaults filled in. Its methods are safe for
// concurrent use while nobody changes its fields.
//
// The zero Policy trusts no key, and allows no path and no type.
type Policy struct {
	Keys       []Key
	Signatures Signatures
	Entries    Entries
	Files      Files
	Handlers   Handlers
	Decrypt    []string // absolute paths of the secret keys that open sealed bundles
	Boot       Boot
	Updates    Updates
	Platform   Platform
	Limits     Limits

	// KeySources are the items of decrypt that are not files. They are asked in order,
	// for a sealed bundle that no key in Decrypt opens.
	KeySources []KeySource
	// FetchKeys, if set, asks them. It yields each secret key, or why a source gave none.
	// A program sets it to keep keys from one bundle to the next. With nil, the
	// sources are asked anew each time that a bundle is opened.
	FetchKeys iter.Seq2[[]byte, error]

	// Revoked is signatures.revoked: the SHA-256 digests of bundles, in lower case.
	Revoked []string
	// Rotation is set if a signed bundle has replaced the keys. Keys, Revoked, and the
	// threshold and date floor in Signatures are then those in force.
	Rotation *Rotation

	unrotated    trust  // the policy's own settings, while Rotation is set
	file         string // the absolute path of the policy file, if there is one
	inMemory     bool   // it comes from [Parse], so file may be only a name
	rotationFile string // where the next rotation is to be stored

	sources     []string // absolute paths of what it was read from
	anyAudience bool     // there is no policy file to say what this machine is
}

// Key is one item of the policy's keys.
type Key struct {
	Name   string
	Public []*verify.Key // an OpenPGP file may hold several, and each counts

	// If either of these is not nil, the key may sign only what they list.
	Paths []string // globs
	Types []string // media types, or patterns such as "text/*"

	Expires time.Time // when it stops counting, or zero for never; see [Policy.At]
}

// Limited reports whether the key may sign only what its Paths and Types list.
func (k Key) Limited() bool { return k.Paths != nil || k.Types != nil }

// Require says which signatures let an entry take effect.
type Require string

// The values of signatures.require. Any other acts as RequireBundle.
const (
	RequireBundle  Require = "bundle"  // signatures over the bundle up to and past the entry
	RequireEntries Require = "entries" // those, or signatures over the entry's content alone
	RequireNone    Require = "none"    // nothing needs a signature
)

// Signatures is the policy's signatures section.
type Signatures struct {
	Require   Require
	Threshold int    // distinct keys that must sign; at least 1 is always needed
	Audience  string // must equal the bundle's

	NotBefore time.Time // if it is not zero, an older or an undated bundle is refused
	Rotation  bool      // accept entries of [RotationType]
}

// Entries is the policy's entries section.
type Entries struct {
	RejectSkip      bool // a skip entry refuses the bundle
	RejectUnhandled bool // so does an entry that nothing handles
}

// Files is the policy's files section.
type Files struct {
	Allow           []string // globs
	Deny            []string // globs; each also covers what lies beneath a match
	Setuid          bool
	XattrNamespaces []string
	ProtectAgent    bool // no writing to the agent's policy, keys or state
}

// Handlers is the policy's handlers section.
type Handlers struct {
	Allow           []string      // media types, or patterns such as "text/*"
	Timeout         time.Duration // for one action
	ContinueOnError bool
	DefaultUser     string // cloud-config's default user
	Plugins         []Plugin
}

// Plugin is a program on the host that handles some media types.
type Plugin struct {
	Types []string // in lower case
	Exec  []string // the command; its first word is an absolute path
	Check []string // the command to run at planning; nil for none
}

// Boot is the policy's boot section.
type Boot struct {
	Sources      []Source
	Timeout      time.Duration
	ApplyUpdates bool
	GrowRoot     bool // grow the root's partition and filesystem at every boot
	HostKeys     HostKeys
	NoRetry      bool // retry_failed: false; a later boot does not start a failed script again
}

// Updates is the policy's updates section.
type Updates struct {
	Sources []Source // nil for those of [Boot]
	Prune   bool     // remove what the last bundle made and the new one lacks
	Revert  bool     // on_failure: revert; an update that fails is taken back
}

// HostKeys says when a boot makes SSH host keys.
type HostKeys int

// The values of boot.host_keys.
const (
	HostKeysMissing HostKeys = iota // if sshd has none
	HostKeysFresh                   // for every new instance, replacing those in the image
	HostKeysKeep                    // never
)

// Platform is the policy's platform section. It lists what a boot believes of
// the things that a cloud or hypervisor says outside the bundle, none of which
// is signed. The zero Platform believes nothing.
type Platform struct {
	Network  Network
	Hostname bool // take the platform's host name, unless the bundle sets one
	SSHKeys  bool // give the platform's SSH keys to [Handlers.DefaultUser]
	Facts    bool // let templates and scripts read the platform's facts
	NTP      NTP
}

// NTP says whether DHCP may name the time servers, on a network that the agent sets up from unsigned data.
type NTP int

// The values of platform.ntp.
const (
	NTPImage NTP = iota // as the image's network daemon does by default; the platform's data cannot ask for them
	NTPDHCP             // they are believed
	NTPNone             // never
)

// Network says who configures the network where no bundle does.
type Network int

// The values of platform.network.
const (
	NetworkImage    Network = iota // the image; the agent leaves the network alone
	NetworkDHCP                    // the agent, with DHCP, where the image configures nothing
	NetworkPlatform                // the agent, from the platform's network data, or else as for NetworkDHCP
)

// Source is a place to look for user-data. Just one of Name, File and URL is set.
type Source struct {
	Name     string // "auto", or a platform such as "ec2"
	File     string // an absolute path
	URL      string
	Endpoint string // the base URL at which to ask the source that Name means
}

// Limits is the policy's limits section.
type Limits struct {
	BundleSize int64 // in bytes
	Entries    int
}

func defaults() *Policy {
	return &Policy{
		Signatures: Signatures{Require: RequireBundle, Threshold: 1},
		Files:      Files{Allow: []string{everyPath}, XattrNamespaces: []string{"user"}, ProtectAgent: true},
		Handlers:   Handlers{Allow: []string{everyType}, Timeout: 30 * time.Minute},
		Boot:       Boot{Sources: []Source{{Name: "auto"}}, Timeout: 5 * time.Minute},
		Limits:     Limits{BundleSize: 256 << 20, Entries: 100_000},
	}
}

// Unverified returns the default policy with no signature required, for looking
// at a bundle where there is no policy file. Until it is given an audience, it
// accepts a bundle meant for any.
func Unverified() *Policy {
	p := defaults()
	p.Signatures.Require = RequireNone
	p.anyAudience = true
	return p
}

// TrustedKeys returns every public key that the policy lists.
func (p *Policy) TrustedKeys() []*verify.Key {
	var keys []*verify.Key
	for _, k := range p.Keys {
		keys = append(keys, k.Public...)
	}
	return keys
}

// KeyName returns the first name under which the policy lists key, or else the
// key's ID.
func (p *Policy) KeyName(key *verify.Key) string {
	if key == nil {
		return ""
	}
	for _, k := range p.Keys {
		if k.Name != "" && k.holds(key) {
			return k.Name
		}
	}
	return key.ID()
}

// Limited reports whether there is anything that key may not sign. A key listed
// more than once has the rights of all its listings; one not listed has none.
func (p *Policy) Limited(key *verify.Key) bool {
	return !p.lists(key, func(k Key) bool { return !k.Limited() })
}

// lists reports whether some listing of key passes the test.
func (p *Policy) lists(key *verify.Key, test func(Key) bool) bool {
	return slices.ContainsFunc(p.Keys, func(k Key) bool { return k.holds(key) && test(k) })
}

func (k Key) holds(key *verify.Key) bool {
	return key != nil && containsKey(k.Public, key)
}

func containsKey(keys []*verify.Key, key *verify.Key) bool {
	return slices.ContainsFunc(keys, func(k *verify.Key) bool { return k.Fingerprint() == key.Fingerprint() })
}

// OwnFiles returns the absolute paths on the host that files.protect_agent
// guards: the policy file, the policy.d directory beside it (present or not)
// and the files read from there, key files, the stored rotation (present or not),
// and what decrypt names: keys, credentials, and the programs of commands.
func (p *Policy) OwnFiles() []string {
	files := slices.Concat(p.sources, p.decryptFiles())
	slices.Sort(files)
	return slices.Compact(files)
}
