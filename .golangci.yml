version: "2"
run:
  tests: true
  allow-parallel-runners: true
  build-tags: [vmtest, torture, bench]
linters:
  default: standard
  enable: [bodyclose, errorlint, gocritic, misspell, nilerr, revive, unconvert, unparam, wastedassign]
  settings:
    errcheck:
      # Its errors are sticky, and come out at Flush.
      exclude-functions: [(*bufio.Writer).WriteString]
  exclusions:
    presets: [std-error-handling]
    rules:
      # age deprecates X25519 and SSH keys, which people seal their bundles to.
      - {linters: [staticcheck], text: "SA1019: filippo.io/age.*not post-quantum"}
formatters:
  enable: [gofmt]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
