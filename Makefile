GO ?= go
TESTFLAGS ?=
BENCH ?= .
BENCHFLAGS ?=
FUZZTIME ?= 5m
PYTHON ?= /usr/bin/python3
PREFIX ?= /usr/local
DIST ?= dist
ARCHES ?= amd64 arm64
VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null)
COVERAGE = $(CURDIR)/bin/coverage
COVERED = $(shell $(GO) list ./... | grep -v '/internal/tests/\|/internal/testsupport/\|/sts/proto' | paste -s -d , -)
BUILD = CGO_ENABLED=0 $(GO) build -trimpath -ldflags '-s -w -X github.com/vouchsafe-sts/vouchsafe/internal/server/version.stamped=$(VERSION)'

.PHONY: build help demo test quick cover generate lint compat bench fuzz chaos dist install clean

build: ## bin/vouchsafe, one static binary
	$(BUILD) -o bin/vouchsafe ./cmd/vouchsafe

help: ## this list
	@awk -F ':.*## ' '/^[a-z]+:.*## / { printf "make %-10s%s\n", $$1, $$2 }' $(MAKEFILE_LIST)

demo: build ## the main job, with no hardware, network or set-up
	bin/vouchsafe demo

test: ## every test; TESTFLAGS=-race adds the race detector, and TESTFLAGS=-short is make quick
	$(GO) test $(TESTFLAGS) ./...

quick: ## the tests that need no other program, in under a minute
	$(GO) test -short $(TESTFLAGS) ./...

# The end-to-end tests run the binary, which writes its counters beside those of the other tests.
cover: ## the coverage of each package, and of each line in bin/coverage/index.html
	rm -rf $(COVERAGE) && mkdir -p $(COVERAGE)/counters
	TEST_COVERDIR=$(COVERAGE)/counters $(GO) test $(TESTFLAGS) -coverpkg $(COVERED) ./... \
	  -args -test.gocoverdir=$(COVERAGE)/counters > $(COVERAGE)/tests.log || { cat $(COVERAGE)/tests.log; exit 1; }
	$(GO) tool covdata percent -i $(COVERAGE)/counters
	$(GO) tool covdata textfmt -i $(COVERAGE)/counters -o $(COVERAGE)/profile.txt
	$(GO) tool cover -html $(COVERAGE)/profile.txt -o $(COVERAGE)/index.html
	$(GO) tool cover -func $(COVERAGE)/profile.txt | tail -n 1

generate: .ci/node/node_modules ## the code beside sts/proto's .proto file
	cd sts/proto && ../../.ci/node/node_modules/.bin/buf generate

lint: bin/golangci-lint bin/opa .ci/node/node_modules ## every linter, for every language
	.ci/node/node_modules/.bin/buf lint sts/proto
	before=$$(find sts/proto -type f | sort | xargs cat | cksum); $(MAKE) generate; test "$$before" = "$$(find sts/proto -type f | sort | xargs cat | cksum)"
	$(PYTHON) -m flake8 --max-line-length 120 guestclient/python
	$(PYTHON) -m mypy --strict --cache-dir /dev/null guestclient/python/src
	luacheck --quiet internal/tests/e2e/testdata/bench
	bin/opa check --strict internal/tests/e2e/testdata/bench
	$(GO) vet ./...
	bin/golangci-lint run
	$(GO) mod tidy -diff
	.ci/node/node_modules/.bin/oxlint --deny-warnings internal/transport/console/assets/console.js internal/tests/e2e/testdata/oauth/client.test.mjs
	.ci/node/node_modules/.bin/tsc --noEmit --strict --noUncheckedIndexedAccess --allowJs --checkJs --target es2023 internal/transport/console/assets/console.js

compat: bin/apidiff bin/etcd .ci/node/node_modules ## what was written against a release, or stored by one, still works
	$(GO) test ./internal/tests/compat
	$(GO) test ./internal/tests/e2e -run Released

bench: bin/opa bin/etcd ## the figures in docs/performance.md; BENCH chooses among them
	$(GO) test ./internal/tests/e2e -run '^$$' -bench '$(BENCH)' -benchtime 1x -timeout 2h $(BENCHFLAGS)
	$(GO) test -p 1 -run '^$$' -bench '$(BENCH)' -count 5 $$($(GO) list ./... | grep -v /e2e) | sed -E '/^(\?|ok|PASS|goos|goarch|cpu)/d'

fuzz: ## each fuzz target in turn, for FUZZTIME
	set -e; for found in $$(grep -rHo --exclude-dir bin --include '*_test.go' '^func Fuzz[A-Za-z]*' . | sed 's|/[^/]*:func |:|'); do \
	  $(GO) test $${found%:*} -run '^$$' -fuzz "^$${found#*:}$$" -fuzztime $(FUZZTIME) -fuzzminimizetime 20x; \
	done

chaos: ## the long fault test: ten seeds of ten faults
	$(GO) test ./internal/tests/e2e -run TestChaos -v -timeout 1h -chaos.seeds 10 -chaos.faults 10

dist: ## static archives for Linux, with man pages, completions and checksums
	set -e; for arch in $(ARCHES); do \
	  name=vouchsafe-$(or $(VERSION),devel)-linux-$$arch; rm -rf $(DIST)/$$name; \
	  GOOS=linux GOARCH=$$arch $(BUILD) -o $(DIST)/$$name/bin/vouchsafe ./cmd/vouchsafe; \
	  CGO_ENABLED=0 $(GO) run -trimpath ./internal/cli/manual $(DIST)/$$name/share; \
	  cp -r README.md CONTRIBUTING.md docs deploy $(DIST)/$$name; \
	  tar -C $(DIST) --owner=0 --group=0 -czf $(DIST)/$$name.tar.gz $$name; rm -r $(DIST)/$$name; \
	done
	cd $(DIST) && sha256sum *.tar.gz > SHA256SUMS

install: build ## under PREFIX
	install -D bin/vouchsafe $(DESTDIR)$(PREFIX)/bin/vouchsafe
	CGO_ENABLED=0 $(GO) run -trimpath ./internal/cli/manual $(DESTDIR)$(PREFIX)/share

bin/golangci-lint: .ci/tools/go.mod
	$(GO) -C .ci/tools build -o $(CURDIR)/$@ github.com/golangci/golangci-lint/v2/cmd/golangci-lint

bin/apidiff: .ci/tools/go.mod
	$(GO) -C .ci/tools build -o $(CURDIR)/$@ golang.org/x/exp/cmd/apidiff

.ci/node/node_modules: .ci/node/package-lock.json
	npm ci --prefix .ci/node --no-audit --no-fund

bin/etcd: .ci/etcd/go.mod
	$(GO) -C .ci/etcd build -o $(CURDIR)/$@ go.etcd.io/etcd/server/v3

bin/opa: .ci/opa/go.mod
	$(GO) -C .ci/opa build -o $(CURDIR)/$@ github.com/open-policy-agent/opa

clean: ## remove what was built
	rm -rf bin dist
