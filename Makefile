PYTHON ?= python3
VENV ?= .venv
PIP_FLAGS ?=
PYTEST_FLAGS ?= -n 2 --dist loadfile

.PHONY: demo test test-long test-all test-exhaustive lint docs bench

demo: $(VENV)/.installed
	$(VENV)/bin/jaxsl fit

test: $(VENV)/.installed-dev
	$(VENV)/bin/python -m pytest -q -m "not long and not exhaustive" $(PYTEST_FLAGS)

test-long: $(VENV)/.installed-dev
	$(VENV)/bin/python -m pytest -q -m "long and not exhaustive" $(PYTEST_FLAGS)

test-all: $(VENV)/.installed-dev
	$(VENV)/bin/python -m pytest -q -m "not exhaustive" $(PYTEST_FLAGS)

test-exhaustive: $(VENV)/.installed-dev
	$(VENV)/bin/python -m pytest -q -m exhaustive $(PYTEST_FLAGS)

lint: $(VENV)/.installed-dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports --no-cache

docs: $(VENV)/.installed-docs
	$(VENV)/bin/sphinx-build --quiet --fail-on-warning --conf-dir docs --doctree-dir .docs_cache . site

bench: $(VENV)/.installed-bench
	$(VENV)/bin/python -m bench

$(VENV)/bin/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(VENV)/bin/python
	$(VENV)/bin/python -m pip install --quiet $(PIP_FLAGS) --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(VENV)/bin/python
	$(VENV)/bin/python -m pip install --quiet $(PIP_FLAGS) --editable ".[$*]"
	touch $@
