version: "2"
linters:
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - errorlint
    - gocritic
    - intrange
    - lll
    - misspell
    - nilerr
    - noctx
    - revive
    - unconvert
    - unparam
    - usestdlibvars
  settings:
    depguard:
      rules:
        jwx:
          files: ["!**/internal/keys/jose/*.go"]
          deny:
            - pkg: github.com/lestrrat-go/jwx
              desc: only internal/keys/jose may use jwx
    lll:
      line-length: 120
      tab-width: 4
    revive:
      enable-default-rules: true
      rules:
        - name: dot-imports
          arguments:
            - allowedPackages:
                - github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit
                - github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest
    staticcheck:
      dot-import-whitelist:
        - github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit
        - github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest
  exclusions:
    presets: [std-error-handling]
formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/vouchsafe-sts/vouchsafe]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
