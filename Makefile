PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PIP = $(BIN)/python -m pip --disable-pip-version-check --quiet --quiet
EDITABLE = --config-settings editable_mode=strict --constraint constraints.txt --editable
# A folder's time changes when a file is added to it, and the editable install must then be redone.
FOLDERS = $(shell find api data inference models validation -type d -not -name __pycache__)

.PHONY: demo test lint validate benchmarks notebooks docs install

demo: $(VENV)/.linked
	$(BIN)/hicksian demo

test: install
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist worksteal -m "not long" $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --package hicksian
	$(BIN)/lint-imports

validate: install
	$(if $(ARGS),,$(MAKE) test ARGS="-m long")
	$(BIN)/python evidence/run.py $(ARGS)

benchmarks: install
	@$(PIP) install $(EDITABLE) '.[peers]'
	PYTHONPATH=$(CURDIR)/evidence $(BIN)/python benchmarks/run.py $(ARGS)

notebooks: install
	$(BIN)/python notebooks/run.py $(ARGS)

docs: install
	NO_MKDOCS_2_WARNING=1 PATH="$(abspath $(BIN)):$$PATH" mkdocs build
	@echo "The manual is in build/site/index.html."

install: $(VENV)/.dev $(VENV)/.linked

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Hicksian needs Python 3.11 or later: make PYTHON=/path/to/python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.linked: pyproject.toml constraints.txt $(FOLDERS) | $(BIN)/python
	@echo "Installing Hicksian into $(VENV); the first time takes a few minutes."
	@$(PIP) install $(EDITABLE) .
	@touch $@

$(VENV)/.dev: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing Hicksian and its development tools into $(VENV)."
	@$(PIP) install $(EDITABLE) '.[dev]'
	@touch $@ $(VENV)/.linked
