version: 1
keys: [{name: ops, file: ops.pub}]
platform: {network: platform, hostname: true, facts: true, ssh_keys: true}
handlers: {default_user: admin}
boot: {sources: [nocloud], grow_root: true, host_keys: fresh, retry_failed: false}
