# Sealgate reloads this file when it changes. The reference is in /usr/share/doc/sealgate.
version: 1
listen: 127.0.0.1:5000
cache:
  dir: /var/lib/sealgate
# auditLog: /var/log/sealgate/audit.jsonl

upstreams:
  - name: docker.io
    default: true

rules:
  - images: ["**"]
    deny: no policy is set yet; edit /etc/sealgate/sealgate.yaml
