PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -q -n 2 --dist loadfile

.PHONY: run study test test-slow lint docs notebooks benchmark compare

run: $(VENV)/.runtime
	$(BIN)/python -m experiments.paper

study: $(VENV)/.runtime
	$(BIN)/python -m experiments.paper --full

test: $(VENV)/.test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.test
	$(PYTEST) -m slow $(ONLY)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/.test
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m experiments.notebooks

# The benchmark starts child processes, which could not share a preallocated GPU.
benchmark: $(VENV)/.experiments
	XLA_PYTHON_CLIENT_PREALLOCATE=false $(BIN)/python -m experiments.speed.benchmark

compare: $(VENV)/.experiments
	$(BIN)/python -m experiments.accuracy.compare

$(VENV)/.runtime: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q --no-compile -e .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.docs $(VENV)/.experiments: $(VENV)/.%: $(VENV)/.runtime
	$(BIN)/pip install -q --no-compile -e ".[$*]"
	touch $@
