# The images that signed CNAB bundles list, once QA has attested the bundle and unless it is retracted.
version: 1
upstreams:
  - name: registry.example.com
    default: true
signers:
  packager:
    cnab:
      keyring: keys/packager.asc
      bundles: [bundles/]
      attestations:
        - {name: qa, keyring: keys/qa.asc} # bundles/app.cnab.qa.asc
      retractions: [retractions.asc]
rules:
  - images: [registry.example.com/**]
    require: packager
