version: "2"

run:
  build-tags: [e2e]

linters:
  default: standard
  enable: [bodyclose, copyloopvar, depguard, errorlint, gosec, misspell, nolintlint, revive, unconvert, unparam, usestdlibvars]
  settings:
    errcheck:
      # Clean-up after a read or a failure. A file that was written is closed with its error checked.
      exclude-functions: [os.Remove, os.RemoveAll, fmt.Fprint, fmt.Fprintf, fmt.Fprintln]
    gosec:
      excludes:
        - G104 # errcheck does this
        - G304 # reading the files that a user names is the job
        - G703 # the same, by taint
        - G704 # and so is dialling the hosts that a user names
    depguard:
      # Each top-level package knows only those below it: docs/architecture.md.
      rules:
        signatures:
          files: ["**/signatures/**/*.go", "**/signatures/*.go", "!$test"]
          deny:
            - {pkg: github.com/sealgate/sealgate/trust, desc: formats know no rules}
            - {pkg: github.com/sealgate/sealgate/proxy, desc: formats read only from a Source}
            - {pkg: github.com/sealgate/sealgate/middleware, desc: it is above}
            - {pkg: github.com/sealgate/sealgate/config, desc: it is above}
            - {pkg: oras.land, desc: formats read only from a Source}
        trust:
          files: ["**/trust/*.go", "!$test"]
          deny:
            - {pkg: net/http, desc: rules know no HTTP}
            - {pkg: gopkg.in/yaml, desc: rules know no YAML}
            - {pkg: github.com/sealgate/sealgate/signatures/, desc: rules know no format}
            - {pkg: github.com/sealgate/sealgate/proxy, desc: it is above}
            - {pkg: github.com/sealgate/sealgate/middleware, desc: it is above}
            - {pkg: github.com/sealgate/sealgate/config, desc: it is above}
        proxy:
          files: ["**/proxy/**/*.go", "**/proxy/*.go", "!$test"]
          deny:
            - {pkg: github.com/sealgate/sealgate/signatures/, desc: the proxy knows no format}
            - {pkg: github.com/sealgate/sealgate/middleware, desc: it is above}
            - {pkg: github.com/sealgate/sealgate/config, desc: it is above}
        middleware:
          files: ["**/middleware/**/*.go", "**/middleware/*.go", "!$test"]
          deny:
            - {pkg: github.com/sealgate/sealgate/signatures/, desc: middleware knows no format}
            - {pkg: github.com/sealgate/sealgate/config, desc: it is above}
        product:
          files: ["!**/e2e/**", "!**/examples/demo/*.go", "!$test"]
          deny:
            - {pkg: github.com/sealgate/sealgate/e2e, desc: it is for tests and the demo}
  exclusions:
    rules:
      - {linters: [errcheck], text: "Error return value of `.*\\.Close` is not checked"}
      # Tests and the demo start programs, write scratch files and use seeded randomness.
      - {linters: [gosec], path: "_test\\.go$|^e2e/|^examples/demo/"}

formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/sealgate/sealgate]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
