# Every target sets up what it needs in .venv. It takes Python 3.11 or newer and a C compiler.
PYTHON ?= python3
BIN := .venv/bin
NATIVE := setup.py $(wildcard ext/*.p* ext/*/*.* ext/*/*/* irsctl/_native/*.pxd firmware_proto/core/*)
WARNINGS := -Wall -Wextra -Werror
SANITIZERS := -fsanitize=address,undefined -fno-sanitize-recover=all
REQUIREMENTS := $(BIN)/python .ci/requirements.py
# Many tests wait on a port or a socket, so two for each core keep the cores busy.
WORKERS ?= $(shell expr 2 \* $$(nproc))
PYTEST := python -m pytest -n $(WORKERS) --dist worksteal
QUICK := -m "not slow and not system"

.PHONY: demo test test-quick test-system build lint test-native test-install clean

demo: build
	$(BIN)/irsctl demo

test: build .venv/has-test
	$(BIN)/$(PYTEST) -m "not system"

test-quick: build .venv/has-test
	$(BIN)/$(PYTEST) $(QUICK)

# The tests that need GNU Radio, Octave, simavr, QEMU, Chromium or Jupyter. .ci/run lists the packages.
test-system: build .venv/has-test
	$(BIN)/python -m pytest -m system

build: .venv/built

lint: build .venv/has-test .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	PATH="$(abspath $(BIN)):$$PATH" cython-lint ext/*.p* ext/*/*.p* irsctl/_native/*.pxd

# The C code with warnings as errors, under the address and undefined-behaviour sanitizers. It needs gcc.
test-native: build .venv/has-test
	$(MAKE) -C firmware_proto test
	CFLAGS="-O1 -g1 $(WARNINGS) $(SANITIZERS)" $(BIN)/python setup.py -q \
		build --build-lib build/sanitized --build-temp build/sanitized/objects --parallel 2
	cp -r tests docs examples pyproject.toml firmware_proto build/sanitized
	cd build/sanitized && PYTHONMALLOC=malloc ASAN_OPTIONS=detect_leaks=0 \
		LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so)" \
		../../$(BIN)/python -m pytest -q -n 2 --capture=sys -m "not system" tests/solvers tests/firmware/test_codec.py \
		tests/boards/test_irsp.py tests/wire/test_native_codec.py tests/sounding/test_sounder.py \
		$(addprefix tests/daemon/test_,controller.py guard.py planner.py) \
		-k "not (tracking_ or exhaustive or free_ascent or 16384)"  # long runs that reach no other code

# An sdist, then a wheel from it, run outside the checkout with every dependency at its lower bound.
test-install: build .venv/has-test
	set -e; away=$$(mktemp -d); trap 'rm -rf "$$away"' EXIT; \
	$(BIN)/python -m build --outdir "$$away" . >"$$away/log" 2>&1 || { cat "$$away/log"; exit 1; }; \
	$(REQUIREMENTS) lowest >"$$away/lowest.txt"; $(REQUIREMENTS) test >"$$away/test.txt"; \
	cp -r tests docs examples ext firmware_proto pyproject.toml README.md "$$away"; \
	$(BIN)/python -m venv "$$away/venv"; cd "$$away"; \
	venv/bin/pip install -q -c lowest.txt irsctl-*.whl; venv/bin/irsctl demo --seconds 2; \
	ln -s venv/lib/python*/site-packages/irsctl .; \
	venv/bin/pip install -q -c lowest.txt -r test.txt; venv/bin/$(PYTEST) -q $(QUICK)

clean:
	rm -rf .venv build dist *.egg-info irsctl/_native/*.so firmware_proto/build

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "irsctl needs Python 3.11 or newer: try make PYTHON=python3.11")'
	@$(PYTHON) -m venv .venv || { rm -rf .venv; exit 1; }

# The compilers stay in .venv, so that a later build compiles only what has changed.
.venv/built: pyproject.toml $(NATIVE) .venv/has-build
	@echo "Installing irsctl into .venv and compiling its kernels. The first time takes a few minutes."
	$(BIN)/python -m pip install -q --no-build-isolation -e .
	@touch $@

.venv/has-%: pyproject.toml | $(BIN)/python
	@$(REQUIREMENTS) $* >$@.txt
	$(BIN)/python -m pip install -q -r $@.txt
	@touch $@
