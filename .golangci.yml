version: "2"

run:
  tests: true

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - durationcheck
    - errorlint
    - gocritic
    - misspell
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usestdlibvars
  settings:
    errcheck:
      exclude-functions:
        - fmt.Fprint
        - fmt.Fprintf
        - fmt.Fprintln
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    rules:
      # Where Close can lose data, the code checks it.
      - linters: [errcheck]
        text: 'Error return value of `(.*\.)?Close` is not checked'
      # These names repeat those of the parser's generated code.
      - linters: [revive]
        path: driver/internal/pg/ast/
        text: '^(var-naming|exported):'

formatters:
  enable:
    - gofmt
    - goimports
  settings:
    goimports:
      local-prefixes:
        - github.com/sqlcache-go/sqlcache

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
