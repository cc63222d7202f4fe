# All of the distribution's sources, replaced.
apt:
  preserve_sources_list: false
  primary: [{arches: [default], uri: "http://127.0.0.1/last"}]
  sources_list: |
    Types: deb
    URIs: $MIRROR
    Suites: $RELEASE
    Components: main
---
# A managed /etc/hosts.
hostname: last
manage_etc_hosts: true
users: []
