#cloud-config
timezone: Etc/UTC
package_update: true
packages: [nginx]
runcmd:
  - nginx -t
  - systemctl reload-or-restart nginx
