# The server's targets. The Makefile includes this at its end.

SERVER := dist/mandos-unlock-server
SERVER_DEB := $(SERVER)_$(VERSION)_$(ARCH).deb
SERVER_ARM64_DEB := $(SERVER)_$(VERSION)_arm64.deb

.PHONY: install-server uninstall-server test-server test-server-package

build: $(SERVER)
deb: $(SERVER_DEB)
deb-arm64: $(SERVER_ARM64_DEB)
install: install-server
uninstall: uninstall-server
test: test-server
test-package: test-server-package

$(SERVER): $(SOURCES) $(MODULES)
	$(BUN) scripts/build.ts src/server/main.ts $@

dist/arm64/mandos-unlock-server: $(SOURCES) dist/arm64/bun
	$(ARM64_BUN) scripts/build.ts src/server/main.ts $@

$(SERVER_DEB): $(SERVER)
ifneq ($(ARCH),arm64)
$(SERVER_ARM64_DEB): dist/arm64/mandos-unlock-server
endif
$(SERVER)_$(VERSION)_%.deb: $(SHIPPED) scripts/install-server.sh
	rm -rf dist/stage-server-$*
	BINARY=$(filter dist/%,$^) PREFIX=/usr DESTDIR=dist/stage-server-$* scripts/install-server.sh install
	scripts/deb.sh mandos-unlock-server $* dist/stage-server-$* packaging/server/debian

install-server: $(SERVER) ## install the server alone
	PREFIX='$(PREFIX)' DESTDIR='$(DESTDIR)' scripts/install-server.sh install

uninstall-server:
	PREFIX='$(PREFIX)' DESTDIR='$(DESTDIR)' scripts/install-server.sh uninstall

test-server: roots-server build $(SERVER_DEB) ## the server against Debian's client and tools (root)
	$(BUN) test --max-concurrency 4 $(PICK) ./test/server

test-server-package: roots-package $(SERVER_DEB) ## lintian, and the server's unit in QEMU (root)
	$(BUN) test --max-concurrency 2 $(PICK) ./test/server/package.slow.ts
