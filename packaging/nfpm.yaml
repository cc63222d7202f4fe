# build.sh runs nfpm in a copy of this directory, to which it has added the
# binary, the units, the guides, the compressed manual page and the completions.
name: textar-agent
arch: ${ARCH}
version: ${VERSION}
version_schema: none
section: admin
priority: optional
maintainer: The textar-agent authors
homepage: https://github.com/textaragent/textar-agent
description: |-
  Provision a machine at first boot from a signed bundle
  textar-agent reads a textar bundle from user-data, checks its signatures
  against a local policy, writes its files and runs its actions.
suggests:
  - btrfs-progs
  - cryptsetup
  - dosfstools
  - mdadm
  - xfsprogs

# No policy goes into /etc: which keys a machine trusts is its owner's choice,
# and what a package does not own, an upgrade cannot change.
contents:
  - {src: textar-agent, dst: /usr/bin/textar-agent, file_info: {mode: 0755}}
  - {dst: /etc/textar-agent, type: dir, file_info: {mode: 0755}}
  - {src: textar-agent.service, dst: /usr/lib/systemd/system/textar-agent.service, file_info: &text {mode: 0644}}
  - {src: textar-agent-network.service, dst: /usr/lib/systemd/system/textar-agent-network.service, file_info: *text}
  - {src: textar-agent-update.service, dst: /usr/lib/systemd/system/textar-agent-update.service, file_info: *text}
  - {src: textar-agent-update.timer, dst: /usr/lib/systemd/system/textar-agent-update.timer, file_info: *text}
  - {src: textar-agent.preset, dst: /usr/lib/systemd/system-preset/80-textar-agent.preset, file_info: *text}
  - {src: doc, dst: /usr/share/doc/textar-agent, type: tree}
  # Not under /usr/share/doc, which small images leave out.
  - {dst: /usr/share/textar-agent, type: dir, file_info: {mode: 0755}}
  - {src: policy.example.yaml, dst: /usr/share/textar-agent/policy.example.yaml, file_info: *text}
  - {src: 90-textar-agent.cfg, dst: /usr/share/textar-agent/90-textar-agent.cfg, file_info: *text}
  - {src: textar-agent.8.gz, dst: /usr/share/man/man8/textar-agent.8.gz, file_info: *text}
  - {src: completion.bash, dst: /usr/share/bash-completion/completions/textar-agent, file_info: *text}
  - {src: completion.fish, dst: /usr/share/fish/vendor_completions.d/textar-agent.fish, file_info: *text}
  - {src: completion.zsh, dst: /usr/share/zsh/vendor-completions/_textar-agent, packager: deb, file_info: *text}
  - {src: completion.zsh, dst: /usr/share/zsh/site-functions/_textar-agent, packager: rpm, file_info: *text}

scripts:
  postinstall: scripts/postinstall.sh
  postremove: scripts/postremove.sh
# Growing and formatting disks takes sfdisk, blkid, wipefs, mkfs and a resize tool.
overrides:
  rpm:
    recommends: [ca-certificates, e2fsprogs, util-linux]
  deb:
    recommends: [ca-certificates, e2fsprogs, fdisk, util-linux]
    scripts:
      preinstall: scripts/preinstall.sh
