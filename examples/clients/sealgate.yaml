# The files beside this one are what "sealgate client-config" prints for it.
version: 1
listen: 127.0.0.1:5000
upstreams:
  - name: docker.io
    default: true
  - name: registry.example.com
signers:
  release:
    cosign: {key: cosign.pub}
rules:
  - images: [registry.example.com/**]
    require: release
