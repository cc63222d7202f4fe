package policy

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/textaragent/textar-agent/verify"
)

// TemplateKey is a key for [Template] to trust.
type TemplateKey struct {
	// Name is reduced to letters, digits and ".-_@", and numbered
	// if it is taken.
	Name string
	Key  *verify.Key
}

// Template returns a policy file that trusts each of the keys with everything,
// and shows the other settings as comments. The keys are written into the file,
// so it works wherever it is saved.
func Template(keys ...TemplateKey) ([]byte, error) {
	return template(templateHead, keys, templateDefaults+templateBoot)
}

// StandaloneTemplate is like [Template], for an image without cloud-init. Its
// settings have the agent bring up the network, name the machine, grow the root
// and make host keys.
func StandaloneTemplate(keys ...TemplateKey) ([]byte, error) {
	return template(templateHead, keys, templateStandalone+templateDefaults)
}

// RotationTemplate returns an entry of [RotationType] that trusts each of the keys
// with everything.
func RotationTemplate(keys ...TemplateKey) ([]byte, error) {
	return template(rotationHead, keys, rotationSettings)
}

func template(head string, keys []TemplateKey, settings string) ([]byte, error) {
	if len(keys) == 0 {
		return nil, errors.New("a policy needs a key; give at least one public key")
	}
	text := []byte(head)
	taken := map[string]bool{}
	for _, k := range keys {
		if k.Key == nil {
			return nil, fmt.Errorf("the key %q is nil; get it from verify.ParseKeys", k.Name)
		}
		key := k.Key.Text()
		if strings.Contains(key, "\n") {
			key = "|\n      " + strings.ReplaceAll(key, "\n", "\n      ")
			key = strings.ReplaceAll(key, "\n      \n", "\n\n")
		}
		text = fmt.Appendf(text, "  - name: %q # id %s\n    key: %s\n", uniqueName(k.Name, taken), k.Key.ID(), key)
	}
	return append(text, settings...), nil
}

func uniqueName(wanted string, taken map[string]bool) string {
	base := strings.Join(strings.FieldsFunc(wanted, func(r rune) bool {
		return !isAlphanumeric(r) && !strings.ContainsRune(".-_@", r)
	}), "-")
	base = cmp.Or(base, "key")
	name := base
	for n := 2; taken[name]; n++ {
		name = fmt.Sprintf("%s-%d", base, n)
	}
	taken[name] = true
	return name
}

const templateHead = `# The policy of textar-agent: whose bundles this machine accepts, and what they may do.
# Save it as /etc/textar-agent/policy.yaml, and test it with: textar-agent policy check
version: 1

# Each of these keys can do anything that root can. To limit one, add beneath it, say,
#     paths: ["srv/www/**"]
#     types: [application/x-tar]
keys:
`

const rotationHead = `#textar-keys
# These keys take the place of all that a machine trusts, if its policy has signatures.rotation: true.
# Pack this file with --date now, and sign the bundle with the old keys and with the new ones.
# A key may also have paths, types and expires, as in a policy.
keys:
`

const rotationSettings = `
#threshold: 1               # how many different keys must sign; by default, as before
#not_before: 2026-12-01     # refuse older and undated bundles from now on
#revoked: []                # refuse the bundles with these SHA-256 digests from now on
`

const templateStandalone = `
# What is believed of the cloud or hypervisor. None of it is signed, and a signed bundle wins over it.
platform:
  network: platform         # use its network data, or else DHCP
  hostname: true            # take its host name
#  ntp: image               # none: DHCP may not name the time servers. dhcp: it may
  facts: true               # let templates and scripts read its facts, such as the region
#  ssh_keys: false          # true: its SSH keys go to handlers.default_user, so whoever controls it can log in

boot:
  grow_root: true           # grow the root's partition and filesystem to fill the disk
  host_keys: fresh          # new SSH host keys for every instance
  retry_failed: false       # as under cloud-init, a script that failed is not started again
#  sources: [auto]          # or in order: nocloud, ec2, {file: PATH}, {url: URL}, ...
#  timeout: 5m
#  updates: ignore          # apply: a changed bundle applies at the next boot
`

const templateDefaults = `
# The rest shows the defaults. To change one, remove the # from it and from its section.

#signatures:
#  require: bundle          # or entries, or none
#  threshold: 1             # how many different keys must sign
#  audience: ""             # accept only bundles packed with this --audience
#  not_before: none         # or a date: refuse older and undated bundles
#  revoked: []              # the SHA-256 digests of bundles to refuse
#  rotation: false          # true: a bundle that the old and the new keys sign can replace the keys

#entries:
#  skip: allow              # reject: a skip entry refuses the bundle
#  unhandled: warn          # reject: so does an entry that nothing handles

#files:
#  allow: ["**"]
#  deny: []                 # a glob here also covers all beneath what it matches
#  setuid: false
#  xattr_namespaces: [user]
#  protect_agent: true      # bundles may not write this policy, its keys or the state

#handlers:
#  allow: ["*/*"]
#  timeout: 30m             # for one action
#  on_error: stop           # or continue
#  default_user: ""         # cloud-config's default user
#  plugins: []              # each {types: [TYPE], exec: [/PROGRAM, ARGUMENT]}

#decrypt: []                # each {file: PATH}, a secret key that opens sealed bundles

#limits:
#  bundle_size: 256MiB
#  entries: 100000
`

const templateBoot = `
#boot:
#  sources: [auto]          # or in order: nocloud, ec2, {file: PATH}, {url: URL}, ...
#  timeout: 5m
#  updates: ignore          # apply: a changed bundle applies at the next boot
#  grow_root: false         # true: grow the root's partition and filesystem to fill the disk
#  host_keys: missing       # make SSH host keys if there are none. fresh: for every instance. keep: never
#  retry_failed: true       # false: a later boot does not start a failed script again

#updates:                   # for textar-agent update, which asks boot.sources unless this has sources too
#  prune: false             # true: remove what the last bundle made and the new one lacks
#  on_failure: stay         # revert: take back an update that fails

#platform:                  # what is believed of the cloud or hypervisor; none of it is signed
#  network: image           # dhcp: where the image configures nothing. platform: use its network data
#  hostname: false
#  ntp: image               # none: DHCP may not name the time servers. dhcp: it may
#  ssh_keys: false          # true: its SSH keys go to handlers.default_user
#  facts: false             # true: templates and scripts can read its facts
`
