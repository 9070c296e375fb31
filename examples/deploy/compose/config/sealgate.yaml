version: 1
auditLog: "-"
upstreams:
  - name: ghcr.io
    default: true
signers:
  release:
    cosign: {key: cosign.pub}
rules:
  - images: [ghcr.io/acme/**]
    require: release
