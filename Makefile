PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python
PIN := $(BIN)/uv pip compile pyproject.toml --quiet --universal --python-version 3.11 --no-header --no-annotate
PYTEST := $(BIN)/pytest --numprocesses 2 --dist loadgroup

.PHONY: run test lint test-slow requirements

run: .venv/installed
	$(BIN)/molecule up --demo

test: lint
	$(PYTEST) -m "not slow"

lint: .venv/installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

test-slow: .venv/installed-dev
	$(PYTEST) -m slow

# Keeps the present pins where pyproject.toml allows; `make requirements UPGRADE=--upgrade` takes the newest.
requirements: | $(BIN)/uv
	$(PIN) $(UPGRADE) --output-file requirements.txt
	$(PIN) $(UPGRADE) --output-file requirements-dev.txt --extra dev --constraints requirements.txt

$(BIN)/uv:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check uv

.venv/installed: pyproject.toml requirements.txt | $(BIN)/uv
	$(INSTALL) --constraints requirements.txt --editable .
	@touch $@

.venv/installed-dev: pyproject.toml requirements-dev.txt | $(BIN)/uv
	$(INSTALL) --constraints requirements-dev.txt --editable ".[dev]"
	@touch $@
