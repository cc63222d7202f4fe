## template: jinja
#cloud-config
write_files:
  - path: /etc/fleet/node.conf
    content: |
      site={{ vars.site }}
{% if vars.role == 'server' %}
      listen=6443
{% else %}
      server={{ vars.join }}
{% endif %}
runcmd:
  - echo "This is a fleet $TEXTAR_VAR_ROLE." >/etc/motd
