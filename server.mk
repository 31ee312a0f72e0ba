# The server's targets. The Makefile includes this at its end.

SERVER := dist/mandos-unlock-server
SERVER_DEB := $(SERVER)_$(VERSION)_$(ARCH).deb

.PHONY: test-server test-server-package

build: $(SERVER)
deb: $(SERVER_DEB)
test: test-server
test-package: test-server-package

$(SERVER): $(SOURCES) $(MODULES)
	$(BUN) scripts/build.ts src/server/main.ts $@

$(SERVER_DEB): $(SERVER) $(shell find packaging/server -type f) docs/server.md scripts/deb.sh \
		LICENSE THIRD-PARTY.md
	rm -rf dist/stage-server
	packaging/server/stage.sh dist/stage-server
	scripts/deb.sh mandos-unlock-server $(ARCH) dist/stage-server packaging/server/debian

test-server: rig build $(SERVER_DEB) ## the server against Debian's client and tools (root)
	$(BUN) test --max-concurrency 4 $(PICK) ./test/server

test-server-package: rig $(SERVER_DEB) ## lintian, and the server's unit in QEMU (root)
	$(BUN) test $(PICK) ./test/server/package.slow.ts
