# The server's targets. The Makefile includes this at its end.

SERVER := dist/mandos-unlock-server
SERVER_DEB := $(SERVER)_$(VERSION)_$(ARCH).deb

.PHONY: test-server test-server-boot

build: $(SERVER)
deb: $(SERVER_DEB)
test: test-server

$(SERVER): $(SOURCES) $(MODULES)
	$(BUN) scripts/build.ts src/server/main.ts $@

$(SERVER_DEB): $(SERVER) $(shell find packaging/server -type f) docs/server.md scripts/deb.sh \
		LICENSE THIRD-PARTY.md
	rm -rf dist/stage-server
	packaging/server/stage.sh dist/stage-server
	scripts/deb.sh mandos-unlock-server $(ARCH) dist/stage-server packaging/server/debian

test-server: rig build $(SERVER_DEB) ## the server against Debian's client and tools (root)
	$(BUN) test --max-concurrency 4 $(PICK) ./test/server

test-server-boot: rig $(SERVER_DEB) ## the server's unit under systemd in QEMU (root)
	$(BUN) test ./test/server/systemd.boot.ts
