MODULE  := github.com/agentroot/agentroot
VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo devel)
LINTER  := .tools/golangci-lint-v2.15.0/golangci-lint
NFPM    := .tools/nfpm-v2.48.0/nfpm
PREFIX  ?= /usr/local
FUZZTIME ?= 3m
MODELTIME ?= 20m
PACKAGES ?= ./cmd/... ./test/... ./store/... ./hsm/... ./registry/... ./web/... ./sdk/... ./...
BUILD   := go build -trimpath -ldflags '-X $(MODULE)/internal/cli.version=$(VERSION)' -o bin/

.PHONY: build server sidecar install package run test test-e2e test-deploy test-model lint fuzz bench clean

build: server sidecar

server:
	$(BUILD) ./cmd/registry ./cmd/registryctl

# Apart, so that `make run` does not wait for gRPC. Without cgo it is one static file, which runs in any image.
sidecar:
	CGO_ENABLED=0 $(BUILD) ./cmd/agentroot-sidecar

# Built only when a source is newer, so that `make && sudo make install` needs no Go as root.
bin/registry: go.mod go.sum $(shell find cmd hsm internal migrations protocol registry sdk store web -type f)
	$(MAKE) server

bin/agentroot-sidecar: go.mod go.sum $(shell find cmd/agentroot-sidecar internal protocol sdk sidecar -type f)
	$(MAKE) sidecar

install: bin/registry bin/agentroot-sidecar
	scripts/install "$(DESTDIR)$(PREFIX)" "$(PREFIX)"

package: build $(NFPM)
	scripts/package $(NFPM) "$(VERSION)"

$(NFPM):
	GOBIN="$(CURDIR)/$(@D)" go install github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.48.0

run: server
	@scripts/need postgresql
	exec bin/registry serve $(ARGS)

# CI adds TESTFLAGS=-race. Packages start in the order given, so the slow ones come first.
# A package runs one test at a time, so that they can all use one database and its PostgreSQL processes.
# Five packages at a time keep two cores busy, and the connections within what the one server takes.
test:
	@scripts/need postgresql softhsm openssl gcc
	GORACE=atexit_sleep_ms=0 go run ./test/pgtest/share go test -p 5 -parallel 1 -vet=off \
		-toolexec "'$(CURDIR)/scripts/link-once' '$(CURDIR)/.tools/linked'" $(TESTFLAGS) $(PACKAGES)

# Real processes and third-party programs, on loopback.
test-e2e:
	@scripts/need postgresql softhsm openssl gcc curl nginx caddy redis pgbouncer chromium npm promtool pkcs11-tool tpm \
		mod_auth_openidc authlib mypy python3
	go test -tags e2e -count=1 -p 1 -timeout 30m ./test/e2e/... ./sdk/verifier/redisnonce/...

# The .deb under systemd, the image under runc, other versions of PostgreSQL, Kubernetes and Traefik. It needs root, on Debian.
# In namespaces of their own, the tests leave no process and no mount, however they end.
test-deploy:
	@command -v micromamba >/dev/null || { echo "Install micromamba (https://mamba.readthedocs.io), put it on root's PATH, and try again. These tests take programs from conda-forge with it." >&2; exit 1; }
	@scripts/need postgresql gcc openssl mmdebstrap systemd-nspawn buildah runc
	go test -tags deploy -count=1 -p 1 -v -timeout 60m -exec 'unshare --pid --mount-proc --kill-child' $(TESTFLAGS) ./test/deploy ./test/e2e/gateway

# New random sequences, until the time is up. `make test` runs a few fixed ones.
test-model:
	@scripts/need postgresql softhsm gcc
	go test ./test/model -count=1 -v -timeout $(MODELTIME) -rapid.seed=0 -rapid.checks=1000000 -rapid.steps=60

lint: $(LINTER)
	go vet -tags e2e,deploy ./...
	$(LINTER) run --allow-parallel-runners ./...
	cd examples/mcp && go vet ./... && ../../$(LINTER) run --allow-parallel-runners ./...
	cd examples/opa && go vet ./... && ../../$(LINTER) run --allow-parallel-runners ./...
	cd test/e2e/oauth/peers && go vet ./... && ../../../../$(LINTER) run --allow-parallel-runners ./...

$(LINTER):
	GOBIN="$(CURDIR)/$(@D)" go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0

# `make test` runs only the seeds.
fuzz:
	scripts/fuzz $(FUZZTIME)

bench:
	@scripts/need postgresql softhsm gcc cfssl nginx haproxy npm
	go run ./test/bench $(ARGS)

clean:
	rm -rf bin dist .tools
