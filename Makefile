PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint check-install

demo: $(VENV)/.has-survset
	$(BIN)/python -m experiments.demo

# The workers and their subprocesses share compiled code through a cache.
test: $(VENV)/.has-dev
	JAX_COMPILATION_CACHE_DIR=$(abspath $(VENV))/jax-cache $(BIN)/python -m pytest -n 2 --dist worksteal $(ARGS)

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

check-install: $(VENV)/.has-dev
	bash .ci/check-install $(abspath $(BIN))/python

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
