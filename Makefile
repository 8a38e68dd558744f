PYTHON ?= python3
PORT ?= 8000
JOBS ?= 2
BIN := .venv/bin
INSTALLED := .venv/.installed
NPM := $(shell command -v npm)
BIOME := node_modules/.installed

.PHONY: install demo test lint bench conformance lock

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Leeway needs Python 3.11 or later: try make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable '.[dev]'
	@echo "Compiling the solver's inner loops, once..."
	$(BIN)/python -m compileall -qq .venv/lib app leeway_client solver_core & \
		$(BIN)/python -c 'import solver_core.design' && wait
	touch $@

demo: install
	$(BIN)/leeway demo --port $(PORT)

test: install
	$(BIN)/pytest --numprocesses $(JOBS) --dist loadfile $(ARGS)

lint: install $(if $(NPM),$(BIOME))
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(if $(NPM),npm run --silent lint,@echo "Skipped Biome, which needs npm.")

$(BIOME): package-lock.json
	npm ci --no-audit --no-fund
	touch $@

bench: install
	$(BIN)/python -m benchmarks $(ARGS)

# ARGS='S-ALL-01 S-ALL-25' picks procedures.
conformance: install
	@$(BIN)/python -m conformance $(ARGS)

# Pins what pyproject.toml newly asks for. ARGS=--upgrade moves every pin.
lock:
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --all-extras --no-annotate \
		--custom-compile-command 'make lock' --output-file constraints.txt $(ARGS) pyproject.toml
