#cloud-config
device_aliases:
  # A virtio disk with the serial "data". See ls /dev/disk/by-id for yours.
  data: /dev/disk/by-id/virtio-data
disk_setup:
  data: {table_type: gpt, layout: true}
fs_setup:
  - {device: data.1, filesystem: ext4, label: docker}
mounts:
  - [LABEL=docker, /var/lib/docker, ext4, "defaults,nofail"]
package_update: true
packages: [docker.io]
