# The default user, as the document describes it.
system_info:
  default_user: {name: admin, gecos: Admin, groups: [adm, sudo], shell: /bin/bash}
ssh_authorized_keys:
  - ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIDtqJ7zOtqQtYqOo0CpvDXNlMhV3HeJDpjrASKGLWdop ops@example
disable_root_opts: no-port-forwarding,command="echo use $USER, not $DISABLE_USER"
allow_public_ssh_keys: false
---
# A person with most of a user's keys.
users:
  - name: alice
    uid: 1500
    gecos: Alice Example
    shell: /bin/bash
    groups: adm, developers
    sudo: ["ALL=(ALL) NOPASSWD: /usr/bin/systemctl", "ALL=(ALL:ALL) ALL"]
    passwd: $6$parity$0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789abcdefghijklmn
    lock_passwd: false
    expiredate: "2099-01-02"
    inactive: "30"
    ssh_redirect_user: false
    ssh_authorized_keys:
      - from="192.0.2.0/24" ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIDtqJ7zOtqQtYqOo0CpvDXNlMhV3HeJDpjrASKGLWdop alice
---
# Accounts for services.
users:
  - {name: app, system: true, shell: /usr/sbin/nologin, no_log_init: true}
  - {name: deploy, homedir: /srv/deploy, primary_group: users, no_user_group: true, sudo: null}
  - {name: guest, no_create_home: true, create_groups: false, groups: [audit], doas: [permit nopass guest as app]}
---
# Groups, with a member that the image has.
groups:
  - ops
  - audit: [root]
---
# Passwords of each kind.
users:
  - {name: bob, plain_text_passwd: correct horse, lock_passwd: false}
  - {name: carol, hashed_passwd: $6$parity$0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789abcdefghijklmn}
  - dave
  - erin
  - default
chpasswd:
  expire: true
  users:
    - {name: dave, password: correct horse, type: text}
    - {name: erin, password: $6$parity$0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789abcdefghijklmn}
ssh_pwauth: true
---
# Files in every encoding.
write_files:
  - {path: /etc/parity/plain, content: "plain\n"}
  - {path: /etc/parity/base64, encoding: b64, content: YmFzZTY0Cg==, permissions: "0600"}
  - {path: /etc/parity/gzip, encoding: gz+b64, content: H4sIAAAAAAAAA0uvyizgAgD/fF5hBQAAAA==, permissions: 0755}
  - {path: /etc/parity/empty}
---
# Appending, owners and waiting.
write_files:
  - {path: /etc/parity/plain, content: "more\n", append: true}
  - {path: /etc/parity/owned, content: x, owner: "www-data:adm", permissions: "0640"}
  - {path: /home/alice/note, content: x, owner: "alice:alice", defer: true}
  - {path: /home/alice/.config/app/rc, content: x, owner: "alice:alice", defer: true}
---
# What new users start from.
write_files:
  - {path: /etc/skel/.vimrc, content: "set number\n"}
---
# The machine's name.
hostname: web
fqdn: web.example.com
preserve_hostname: false
create_hostname_file: true
manage_etc_hosts: localhost
---
# Time zone and language.
timezone: Europe/Lisbon
locale: C.UTF-8
---
# Commands, and their order.
bootcmd:
  - echo boot >/srv/order
  - [touch, "/srv/a b"]
runcmd:
  - cat /etc/parity/base64 /home/alice/note >>/srv/order
  - [sh, -c, 'umask >/srv/umask; pwd >/srv/directory']
final_message: done after $UPTIME seconds
power_state: {mode: reboot, delay: now, message: never, timeout: 5, condition: "false"}
---
# A larger root.
growpart: {mode: auto, devices: [/], ignore_growroot_disabled: false}
resize_rootfs: true
---
# A data disk in two parts.
device_aliases: {data: /dev/vdb}
disk_setup:
  data: {table_type: gpt, layout: [75, 25], overwrite: false}
fs_setup:
  - {device: data.1, filesystem: ext4, label: one, extra_opts: [-m, "0"]}
  - {device: /dev/vdb, partition: 2, filesystem: ext4, label: two, overwrite: false, replace_fs: ntfs}
  - {device: /dev/vdc, partition: none, filesystem: ext4, label: three, cmd: "mkfs.ext4 -L %(label)s %(device)s"}
mounts:
  - [LABEL=one, /mnt/one]
  - [/dev/vdb2, /mnt/two, ext4, "noatime,nofail", "0", "2"]
mount_default_fields: [null, null, auto, "defaults,nofail", "0", "2"]
---
# A swap file.
swap: {filename: /swap.img, size: 16777216, maxsize: 16777216}
