# Every target sets up what it needs in .venv. It takes Python 3.11 or newer and a C compiler.
PYTHON ?= python3
BIN := .venv/bin
NATIVE := setup.py $(wildcard ext/*.p* ext/*/* irsctl/_native/*.pxd firmware_proto/core/*)
WARNINGS := -Wall -Wextra -Werror
SANITIZERS := -fsanitize=address,undefined -fno-sanitize-recover=all

.PHONY: demo test build lint test-native test-install clean

demo: build
	$(BIN)/irsctl demo

test: build .venv/has-test
	$(BIN)/python -m pytest

build: .venv/built

lint: build .venv/has-test .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	PATH="$(abspath $(BIN)):$$PATH" cython-lint ext/*.p* ext/*/*.p* irsctl/_native/*.pxd

# The C code with warnings as errors, under the address and undefined-behaviour sanitizers. It needs gcc.
test-native: build .venv/has-test
	$(MAKE) -C firmware_proto test
	rm -rf build/sanitized
	CFLAGS="-O1 -g1 $(WARNINGS) $(SANITIZERS)" $(BIN)/python setup.py -q \
		build --build-lib build/sanitized --build-temp build/sanitized/objects --parallel 2
	cp -r tests pyproject.toml firmware_proto build/sanitized
	cd build/sanitized && PYTHONMALLOC=malloc ASAN_OPTIONS=detect_leaks=0 \
		LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so)" \
		../../$(BIN)/python -m pytest -q --capture=sys tests/solvers tests/firmware/test_codec.py \
		tests/boards/test_irsp.py tests/wire/test_native_codec.py tests/daemon/test_controller.py tests/sounding/test_sounder.py \
		-k "not (tracking_ or exhaustive or free_ascent or 16384)"  # long runs that reach no other code

# An sdist, then a wheel from it, installed and run outside the checkout.
test-install: build .venv/has-test
	set -e; away=$$(mktemp -d); trap 'rm -rf "$$away"' EXIT; \
	$(BIN)/python -m build --outdir "$$away" . >"$$away/log" 2>&1 || { cat "$$away/log"; exit 1; }; \
	$(BIN)/python -m venv "$$away/venv"; cd "$$away"; \
	venv/bin/pip install -q irsctl-*.whl; venv/bin/irsctl demo --seconds 2

clean:
	rm -rf .venv build dist *.egg-info irsctl/*.so irsctl/*/*.so firmware_proto/build

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "irsctl needs Python 3.11 or newer: try make PYTHON=python3.11")'
	@$(PYTHON) -m venv .venv || { rm -rf .venv; exit 1; }

.venv/built: pyproject.toml $(NATIVE) | $(BIN)/python
	@echo "Installing irsctl into .venv and compiling its kernels. The first time takes a few minutes."
	$(BIN)/python -m pip install -e .
	@touch $@

# The extras are installed by name, so that the kernels are not compiled again.
.venv/has-%: pyproject.toml | .venv/built
	@$(BIN)/python -c 'import tomllib; extras = tomllib.load(open("pyproject.toml", "rb"))["project"]["optional-dependencies"]; print(*extras["$*"], sep="\n")' >$@.txt
	$(BIN)/python -m pip install -q -r $@.txt
	@touch $@
