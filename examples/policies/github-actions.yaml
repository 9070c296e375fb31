# Images that a release workflow of the acme organisation signed, keyless, from a version tag.
version: 1
upstreams:
  - name: ghcr.io
    default: true
signers:
  release-workflow:
    cosign:
      keyless:
        issuer: https://token.actions.githubusercontent.com
        subjectRegexp: https://github\.com/acme/[^/]+/\.github/workflows/release\.ya?ml@refs/tags/v.+
        # The subject names the workflow, which any repository can call if it is reusable. This names the caller.
        extensions:
          sourceRepositoryOwnerURI: https://github.com/acme
      transparencyLog: required
rules:
  - images: [ghcr.io/acme/**]
    require: release-workflow
