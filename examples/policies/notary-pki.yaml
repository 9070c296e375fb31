# Images signed with notation under a company CA. Production also needs the security team's signature.
version: 1
upstreams:
  - name: registry.example.com
    default: true
signers:
  build:
    notary:
      ca: [keys/root.crt]
      identities: ["x509.subject: C=US, ST=WA, O=Example, CN=Build"]
  security:
    notary:
      ca: [keys/root.crt]
      identities: ["x509.subject: C=US, ST=WA, O=Example, CN=Security"]
rules:
  - images: [registry.example.com/prod/**]
    require: {all: [build, security]}
  - images: [registry.example.com/**]
    require: build
