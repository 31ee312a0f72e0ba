# `make help` lists the targets.

PREFIX ?= /usr/local
DESTDIR ?=
# Picks tests by a word in their name.
T ?=
FUZZ_MINUTES ?= 20
SEED ?= 1
MACHINES ?= 60

BIN := node_modules/.bin
BUN := $(BIN)/bun
MODULES := node_modules/.installed
VERSION := $(shell sed -n 's/^  "version": "\(.*\)",$$/\1/p' package.json)
ARCH := $(shell dpkg --print-architecture 2>/dev/null)
SOURCES := $(shell find src -name '*.ts') scripts/build.ts scripts/patches.ts package.json
CLIENT_SOURCES := $(filter-out src/server/%,$(SOURCES))
SHIPPED := $(shell find initramfs-tools hooks dracut packaging docs -type f) \
	scripts/install.sh scripts/install-files.sh scripts/deb.sh README.md LICENSE THIRD-PARTY.md
SHELL_SCRIPTS := $(shell grep -rlE --exclude='*.ts' '^\#!/bin/(ba)?sh|^\# shellcheck shell=' \
	.ci dracut hooks initramfs-tools packaging scripts test)
HOST_PACKAGES := mmdebstrap debian-archive-keyring iproute2 util-linux qemu-system-x86 \
	cryptsetup-bin e2fsprogs zstd nftables
DEB := dist/mandos-unlock_$(VERSION)_$(ARCH).deb
ARM64_DEB := dist/mandos-unlock_$(VERSION)_arm64.deb
PICK := $(if $(T),--test-name-pattern '$(value T)')
# Tests whose names start with "long:" run only when they are asked for.
PICK_SHORT := --test-name-pattern '$(if $(T),$(value T),^(?!long:))'
ROOTS = boot
# These compile the ZFS module, so they are built only for tests that need it.
ZFS_ROOTS := $(if $(findstring zfs,$(value T)),roots-zfs)
# Bun cannot compile ahead of time for another CPU, so its own arm64 build does that, emulated.
ARM64_BUN := qemu-aarch64 -L /usr/aarch64-linux-gnu dist/arm64/bun

.PHONY: build npm-prepare help deb deb-arm64 install uninstall demo lint test test-unit test-interop \
	test-boot test-package test-setup test-long test-arm64 reproducible fuzz soak bench rig clean
.DELETE_ON_ERROR:

build: dist/mandos-unlock ## compile the executables into dist/

# npm runs this when it packs or installs from git. It may have filled node_modules itself.
npm-prepare:
	if [ -d node_modules/bun ]; then (cd node_modules/bun && node install.js) && touch $(MODULES); fi
	$(MAKE) dist/mandos-unlock

help:
	@sed -n 's/^\([a-z0-9-]*\):.*## /\1\t/p' $(filter Makefile %.mk,$(MAKEFILE_LIST)) | expand -t 21

$(MODULES): package.json $(wildcard package-lock.json)
	npm $(if $(wildcard package-lock.json),ci,install) --global=false --prefix=. --include=dev \
		--ignore-scripts --no-audit --no-fund
	cd node_modules/bun && node install.js
	touch $@

dist/mandos-unlock: $(CLIENT_SOURCES) $(MODULES)
	$(BUN) scripts/build.ts src/main.ts $@

dist/arm64/bun: $(MODULES)
	scripts/setup.sh qemu-user libc6-arm64-cross
	mkdir -p $(@D)
	cd $(@D) && tar -xzmf "$$(npm pack --silent @oven/bun-linux-aarch64@$$(../../$(BUN) --version))" \
		--strip-components=2 package/bin/bun && rm ./*.tgz

dist/arm64/mandos-unlock: $(CLIENT_SOURCES) dist/arm64/bun
	$(ARM64_BUN) scripts/build.ts src/main.ts $@

deb: $(DEB) ## build the Debian packages into dist/
deb-arm64: $(ARM64_DEB) ## cross-build the packages for arm64

$(DEB): dist/mandos-unlock
ifneq ($(ARCH),arm64)
$(ARM64_DEB): dist/arm64/mandos-unlock
endif
dist/mandos-unlock_$(VERSION)_%.deb: $(SHIPPED)
	rm -rf dist/stage-$*
	BINARY=$(filter dist/%,$^) PREFIX=/usr DESTDIR=dist/stage-$* scripts/install.sh install
	scripts/deb.sh mandos-unlock $* dist/stage-$* packaging/debian

install: dist/mandos-unlock ## install both programs; honours PREFIX and DESTDIR
	PREFIX='$(PREFIX)' DESTDIR='$(DESTDIR)' scripts/install.sh install

uninstall: ## remove what `install` put there, but no key
	PREFIX='$(PREFIX)' DESTDIR='$(DESTDIR)' scripts/install.sh uninstall

rig: $(MODULES)
	@[ "$$(id -u)" = 0 ] || { echo "This needs root, for namespaces and Debian roots." >&2; exit 1; }
	@scripts/setup.sh $(HOST_PACKAGES)

# Ahead of the tests, so that a slow download does not count against their time limits.
roots-%: rig
	@scripts/roots.sh $*

demo: build ## watch the client fetch a secret from our server, on the loopback
	@scripts/demo.sh

lint: $(MODULES) ## Biome, tsc, the import rules and shellcheck
	@command -v shellcheck >/dev/null || scripts/setup.sh shellcheck
	$(BIN)/biome ci --error-on-warnings .
	$(BIN)/tsc
	$(BUN) scripts/layers.ts
	shellcheck --external-sources $(SHELL_SCRIPTS)

test: lint test-unit test-interop ## all but the long boot suite (root)
	$(MAKE) test-boot T=smoke ROOTS=interop

test-unit: $(MODULES) ## unit and property tests
	@command -v python3 >/dev/null || scripts/setup.sh python3
	$(BUN) test $(PICK) ./test/unit

test-interop: roots-interop dist/mandos-unlock ## the compiled binaries against real peers (root)
	$(BUN) test --max-concurrency 4 $(PICK) ./test/interop

test-package: roots-package $(DEB) ## lintian, check, setup and the ways to install (root)
	$(BUN) test --max-concurrency 2 $(PICK_SHORT) ./test/package

test-boot: roots-$(ROOTS) $(ZFS_ROOTS) build $(DEB) ## QEMU boots; T=word picks cases (root)
	$(BUN) test --max-concurrency 2 $(PICK_SHORT) ./test/boot

test-setup: roots-long roots-zfs build $(DEB) ## setup, rotation and unenroll in running guests; long (root)
	$(BUN) test --max-concurrency 2 $(PICK) ./test/setup

test-long: roots-long $(if $(T),$(ZFS_ROOTS),roots-zfs) build $(DEB) ## the boots and package tests that are too long for CI (root)
	$(BUN) test --max-concurrency 2 --test-name-pattern '^long:.*(?:$(value T))' ./test/boot ./test/package

test-arm64: roots-arm64 build deb-arm64 ## the arm64 packages, with a boot in QEMU; long (root)
	@scripts/setup.sh qemu-system-arm
	$(BUN) test --max-concurrency 2 $(PICK) ./test/arm64

reproducible: ## build the last commit in two directories, and compare the packages
	scripts/reproducible.sh

fuzz: $(MODULES) ## the property tests with fresh seeds, for FUZZ_MINUTES
	$(BUN) scripts/fuzz.ts $(FUZZ_MINUTES)

soak: roots-soak build $(DEB) ## check and then boot MACHINES random machines, from SEED on (root)
	$(BUN) test/soak/main.ts $(SEED) $(MACHINES) '$(value T)'

bench: roots-bench deb ## ratios to Debian's programs; T=word picks a part (root)
	$(BUN) bench/main.ts $(T)

clean: ## remove dist/
	rm -rf dist

include server.mk
