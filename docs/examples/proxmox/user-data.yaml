#cloud-config
hostname: app1
users:
  - name: ops
    shell: /bin/bash
    sudo: "ALL=(ALL) NOPASSWD:ALL"
    ssh_authorized_keys:
      # Put your own key in place of this one.
      - ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIBqgCzET6ePciMJ/FS6IcM8O91uKBQiMlRB2fdN4bre+ replace-me
packages: [qemu-guest-agent]
runcmd:
  - systemctl start qemu-guest-agent
