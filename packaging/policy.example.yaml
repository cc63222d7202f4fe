# An example of /etc/textar-agent/policy.yaml. Only `version` and one key are
# needed. Every other value shown here is the default.
#
# Write a short one:  textar-agent policy init ops.pub
# Check yours:        textar-agent policy check
version: 1

# Who may sign: SSH, PEM, minisign, signify or OpenPGP public keys.
keys:
  - name: ops
    file: ops.pub                 # beside this file, or absolute; or `key:` with the text
    # expires: 2030-01-31         # from then on, it counts for nothing
  # A key with `paths` or `types` may sign only what they list.
  # - name: web
  #   file: web.pub
  #   paths: ["srv/www/**"]
  #   types: [application/x-tar]

signatures:
  require: bundle                 # `entries` also counts signatures of single entries; `none` trusts anyone
  threshold: 1                    # how many different keys must sign
  audience: ""                    # if set, a bundle must be packed with the same --audience
  not_before: none                # a date, such as 2026-12-01, refuses older and undated bundles
  revoked: []                     # the SHA-256 digests of bundles to refuse, as `verify` prints them
  rotation: false                 # whether a bundle that the old and the new keys sign can replace the keys

entries:
  skip: allow                     # `reject` refuses a bundle that has a skip entry
  unhandled: warn                 # `reject` refuses a bundle with a type that nothing handles

files:
  allow: ["**"]                   # matched against the name, and against where it really lands
  deny: []
  setuid: false                   # whether a file may be set-user-id or set-group-id
  xattr_namespaces: [user]
  protect_agent: true             # no entry may write this policy, its keys or the state

handlers:
  allow: ["*/*"]                  # a script can do anything; list types to rule scripts out
  timeout: 30m                    # for one action
  on_error: stop                  # or `continue`; the run fails either way
  default_user: ""                # the `default` user of cloud-config
  # plugins:
  #   - types: [application/vnd.example.thing]
  #     exec: [/usr/bin/thing, load, -]     # gets the entry on its standard input
  #     check: [/usr/bin/thing, lint, -]    # optional; runs at planning

# Secret keys that open sealed bundles: age, SSH or OpenPGP, with no passphrase.
decrypt: []
# decrypt:
#   - file: /etc/ssh/ssh_host_ed25519_key
#   - credential: textar.key              # from systemd, and so from a TPM
#   - command: [/etc/textar-agent/get-key]  # prints the key, as from a KMS

boot:
  sources: [auto]                 # or in order, such as [nocloud, {file: /boot/site.textar}]
  timeout: 5m                     # how long to wait for a source
  updates: ignore                 # `apply` takes a changed bundle at the next boot
  grow_root: false                # whether to grow the root's partition and filesystem
  host_keys: missing              # make SSH host keys if there are none; or `fresh` for every instance, or `keep`
  retry_failed: true              # whether a later boot starts a failed script again

# For `textar-agent update`, which asks boot.sources unless this section has sources too.
updates:
  prune: false                    # whether to remove what the last bundle made and the new one lacks
  on_failure: stay                # `revert` takes back an update that fails

# What is believed of the cloud or hypervisor. None of it is signed.
platform:
  network: image                  # `dhcp` where the image configures nothing; `platform` uses its network data
  hostname: false
  ntp: image                      # DHCP's time servers: as the daemon's default has it; or `dhcp`, or `none`
  ssh_keys: false                 # whether its SSH keys go to handlers.default_user
  facts: false                    # whether templates and scripts can read its facts

limits:                           # both count what unpacking produces
  bundle_size: 256MiB
  entries: 100000
