PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/python -m pytest -n 2 --dist worksteal

.PHONY: run test test-long test-exhaustive test-lowest lint docs install

run: install
	$(BIN)/vpinn solve tanh

test: install
	$(PYTEST) -m 'not long'

test-long: install
	$(PYTEST) -m 'long and not exhaustive'

test-exhaustive: install
	$(PYTEST) -m exhaustive

test-lowest: install
	.ci/lowest

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: install
	$(BIN)/python -m docs.tools.config_keys
	$(BIN)/python -m zensical build --strict --clean

install: .venv/.installed

.venv/.installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit("Python 3.11 or later is needed: make PYTHON=python3.12" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev,geometry]'
	touch $@
