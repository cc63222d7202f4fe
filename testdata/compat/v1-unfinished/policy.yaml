version: 1
keys:
  - {name: ops, file: ops.pub}
boot:
  sources: [nocloud]
