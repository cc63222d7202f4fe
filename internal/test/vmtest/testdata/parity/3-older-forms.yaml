# Users as names, and passwords as lines.
users: grace
chpasswd:
  expire: false
  list: |
    grace:correct horse
    root:correct horse
---
# Keys for root.
disable_root: false
ssh_authorized_keys:
  - ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIDtqJ7zOtqQtYqOo0CpvDXNlMhV3HeJDpjrASKGLWdop root@example
---
# New host keys.
ssh_deletekeys: true
ssh_genkeytypes: [ed25519]
---
# The long name as the host name.
fqdn: db.example.com
prefer_fqdn_over_hostname: true
---
# apt's keys of the top level. cloud-init reads them only if cloud.cfg has no apt.
bootcmd: ["sed -i s/^apt:/unused:/ /etc/cloud/cloud.cfg"]
apt_preserve_sources_list: false
apt_mirror: http://127.0.0.1/old-mirror
apt_mirror_search: ["http://127.0.0.1/old-mirror"]
apt_proxy: http://127.0.0.1:80
apt_http_proxy: http://127.0.0.1:80
apt_https_proxy: http://127.0.0.1:3129
apt_ftp_proxy: http://127.0.0.1:3129
apt_custom_sources_list: |
  deb $MIRROR $RELEASE main
apt_sources:
  - {source: "deb http://127.0.0.1/old $RELEASE main", filename: old.list}
---
# Only a private authority.
ca_certs:
  remove_defaults: true
  trusted: [=private-ca.pem]
---
# A locale in another file.
locale: C.UTF-8
locale_configfile: /etc/parity/locale
---
# Keys that cloud-init leaves to other distributions.
manage_resolv_conf: true
resolv_conf: {nameservers: [127.0.0.53], searchdomains: [example.com], domain: example.com, sortlist: [192.0.2.0/255.255.255.0], options: {timeout: 1}}
yum_repo_dir: /etc/parity/repos
yum_repos:
  extra: {name: Extra, baseurl: "http://127.0.0.1/extra"}
