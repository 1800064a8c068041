PYTHON ?= python3
VENV ?= .venv
VENV_NEWEST ?= $(VENV)-newest
VENV_FLOORS ?= $(VENV)-floors
WORKERS ?= 2
BIN = $(VENV)/bin

# pytest in the environment $(1). A file's tests share compiled code, so they stay on one worker.
pytest = $(1)/bin/python -m pytest -n $(WORKERS) --dist loadfile --compiled=$(abspath $(1))/compiled
INSTALL = -m pip install --quiet --disable-pip-version-check
ACROSS_VERSIONS = tests/data tests/test_versions.py

.PHONY: demo test test-experiments test-newest test-floors references docs lint check-install

demo: $(VENV)/.has-survset
	$(BIN)/python -m experiments.demo

test: $(VENV)/.has-dev
	$(call pytest,$(VENV)) -m 'not experiment' $(ARGS)

test-experiments: $(VENV)/.has-dev
	$(call pytest,$(VENV)) --dist worksteal -m experiment tests/experiments $(ARGS)

test-newest: $(VENV_NEWEST)/.ready
test-floors: $(VENV_FLOORS)/.ready
test-newest test-floors:
	$(<D)/bin/python --version
	$(<D)/bin/python -m pip freeze | grep -iE '^(jax|numpy|pandas)=='
	$(call pytest,$(<D)) $(ACROSS_VERSIONS) $(ARGS)

references: $(VENV)/.has-dev
	$(BIN)/python -m tests.references.make $(ARGS)

docs: $(VENV)/.has-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/python -m mkdocs build $(ARGS)
	@echo "Open site/index.html in a browser."

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

check-install: $(VENV)/.has-dev
	bash .ci/check-install $(abspath $(BIN))/python

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python $(INSTALL) --editable '.[$*]'
	touch $@

# JAX and pandas come first and are then held, so that no other package can pull them back.
$(VENV_NEWEST)/.ready: pyproject.toml
	python=$$($(PYTHON) .ci/find_python.py newest) && "$$python" -m venv --clear $(@D)
	$(@D)/bin/python $(INSTALL) --no-compile jax pandas
	$(@D)/bin/python -m pip freeze | grep -iE '^(jax|pandas)==' > $(@D)/pins.txt
	$(@D)/bin/python $(INSTALL) --no-compile --constraint $(@D)/pins.txt --editable '.[test]'
	touch $@

$(VENV_FLOORS)/.ready: pyproject.toml .ci/floors.py
	python=$$($(PYTHON) .ci/find_python.py oldest) && "$$python" -m venv --clear $(@D)
	$(PYTHON) .ci/floors.py > $(@D)/pins.txt
	$(@D)/bin/python $(INSTALL) --no-compile --constraint $(@D)/pins.txt --editable '.[test]'
	touch $@
