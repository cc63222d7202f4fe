.PHONY: build test test-long lint deb rpm vmtest parity torture mutate fuzz bench

build:
	VERSION='$(VERSION)' packaging/compile.sh textar-agent

test:
	go test ./...

# The quick tests and the long ones. As root, the first run builds a Debian root.
test-long:
	TEXTAR_TEST_LONG=1 go test -timeout 30m ./...

lint:
	golangci-lint run

deb rpm:
	packaging/build.sh $@ dist amd64 arm64

# Needs root. Choose cases with RUN, as in: make vmtest RUN='FirstBoot|Tampered'
vmtest:
	go test -tags vmtest -count=1 -timeout 2h -v -run '$(RUN)' -skip 'CrashStates|CrashWhile|Parity' ./internal/test/vmtest

# Needs root. Compares the agent with cloud-init, in two guests.
parity:
	go test -tags vmtest -count=1 -timeout 1h -v -run 'TestParity$$' ./internal/test/vmtest

torture:
	go test -tags torture -timeout 3h -v ./internal/test/torture/...
	go test -tags vmtest -count=1 -timeout 2h -v -run 'CrashStates|CrashWhile' ./internal/test/vmtest

# Needs root. Choose guards with RUN and tests with TESTS, as in: make mutate RUN=layout/guard TESTS=dispatch:Protect
mutate:
	go run ./internal/test/mutate -tests '$(TESTS)' '$(RUN)'

fuzz:
	internal/test/torture/fuzz.sh

bench:
	go test -tags bench -count=1 -timeout 1h -v -skip TestTar ./internal/test/bench
