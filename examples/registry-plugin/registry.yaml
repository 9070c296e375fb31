version: 0.1
http:
  addr: 127.0.0.1:5000
storage:
  filesystem:
    rootdirectory: /var/lib/registry
# Publishers are told from other users by their login.
auth:
  htpasswd:
    realm: registry
    path: /etc/registry/htpasswd
middleware:
  repository:
    - name: sealgate
