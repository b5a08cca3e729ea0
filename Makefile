GO ?= go
TESTFLAGS ?=

.PHONY: build demo test lint bench clean

build: ## bin/vouchsafe, one static binary
	CGO_ENABLED=0 $(GO) build -trimpath -o bin/vouchsafe ./cmd/vouchsafe

demo: build ## the main job, with no hardware, network or set-up
	bin/vouchsafe demo

test: ## add the race detector with TESTFLAGS=-race
	$(GO) test $(TESTFLAGS) ./...

lint: bin/golangci-lint
	$(GO) vet ./...
	bin/golangci-lint run
	$(GO) mod tidy -diff
	node --check internal/e2e/testdata/oauth/client.test.mjs

bench: ## the figures in docs/performance.md
	$(GO) test -p 1 -run '^$$' -bench . -count 5 ./attestation/... ./policyengine ./sts ./kbshook | grep -v 'no test files'

bin/golangci-lint: .ci/tools/go.mod
	$(GO) -C .ci/tools build -o $(CURDIR)/$@ github.com/golangci/golangci-lint/v2/cmd/golangci-lint

bin/opa: .ci/opa/go.mod
	$(GO) -C .ci/opa build -o $(CURDIR)/$@ github.com/open-policy-agent/opa

clean:
	rm -rf bin
