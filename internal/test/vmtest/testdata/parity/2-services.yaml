# Keys from GitHub and Launchpad.
user: {name: operator2, gecos: Operator, groups: [adm], shell: /bin/bash}
ssh_import_id: ["gh:alice"]
users:
  - {name: frank, ssh_import_id: ["lp:frank"]}
password: correct horse
chpasswd: {expire: false}
---
# The name stays.
preserve_hostname: true
hostname: other
---
# A closed sshd.
ssh_pwauth: false
disable_root: true
ssh: {emit_keys_to_console: false}
---
# Host keys with certificates.
ssh_deletekeys: true
ssh_keys:
  ed25519_private: =ed25519
  ed25519_public: =ed25519.pub
  ed25519_certificate: =ed25519-cert.pub
  ecdsa_private: =ecdsa
  ecdsa_public: =ecdsa.pub
  ecdsa_certificate: =ecdsa-cert.pub
  rsa_private: =rsa
  rsa_public: =rsa.pub
  rsa_certificate: =rsa-cert.pub
---
# Mirrors and further sources.
apt:
  preserve_sources_list: false
  primary: [{arches: [default], uri: "http://127.0.0.1/mirror", keyid: =apt.id, keyserver: "hkp://127.0.0.1:80"}]
  security: [{arches: [default], search: ["http://127.0.0.1/mirror-security"], search_dns: false, key: =apt.asc}]
  disable_suites: [backports, updates]
  conf: 'APT::Install-Recommends "false";'
  proxy: http://127.0.0.1:80
  http_proxy: http://127.0.0.1:80
  ftp_proxy: http://127.0.0.1:3128
  https_proxy: http://127.0.0.1:3128
  debconf_selections: {one: "parity parity/answer string yes"}
  sources:
    inline: {source: "deb [signed-by=$KEY_FILE] http://127.0.0.1/inline $RELEASE main", key: =apt.asc, filename: vendor.list, append: false}
    fetched: {source: "deb http://127.0.0.1/fetched $RELEASE main", keyid: =apt.id, keyserver: "hkp://127.0.0.1:80"}
apt_pipelining: 2
---
# Packages.
package_update: true
package_upgrade: true
apt_get_upgrade_subcommand: upgrade
package_reboot_if_required: true
packages: [[parity, "1.0"], {apt: [sudo]}, {snap: [three]}]
---
# Snaps, with a stand-in for the command.
snap:
  assertions: ["type: account-key"]
  commands: [snap install one, [snap, install, two]]
---
# A private authority.
ca_certs:
  trusted: [=private-ca.pem]
---
# Time servers.
ntp:
  enabled: true
  ntp_client: chrony
  servers: [192.0.2.10]
  pools: [pool.example.com]
  peers: [192.0.2.11]
  allow: [192.0.2.0/24]
---
# Logs.
rsyslog:
  config_dir: /etc/rsyslog.d
  config_filename: 30-parity.conf
  install_rsyslog: false
  packages: [rsyslog]
  check_exe: rsyslogd
  service_reload_command: [systemctl, try-restart, rsyslog]
  configs:
    - "local0.* /var/log/local0"
    - {filename: 31-more.conf, content: "local1.* /var/log/local1"}
  remotes: {central: "@@127.0.0.1:5514"}
---
# The keyboard.
keyboard: {layout: de, model: pc105, variant: nodeadkeys, options: "ctrl:nocaps"}
---
# A fetched file, and a report.
write_files:
  - path: /etc/parity/fetched
    source: {uri: "http://127.0.0.1/header", headers: {X-Parity: seen}}
phone_home: {url: "http://127.0.0.1/report", post: [hostname], tries: 2}
---
# No way to the metadata service.
disable_ec2_metadata: true
