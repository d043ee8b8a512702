PYTHON ?= python3
VENV ?= .venv
FLOORS ?= .venv-floors
ARGS ?= entropy=ee lambda_ce=0.5
PYTEST = pytest -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: train test test-slow test-all lint docs site wheel clusters floors

train: $(VENV)/.installed
	$(VENV)/bin/python train.py $(ARGS)

test: $(VENV)/.installed-dev
	$(VENV)/bin/python -m $(PYTEST) -m 'not slow'

test-slow: $(VENV)/.installed-dev
	$(VENV)/bin/python -m $(PYTEST) -m slow

test-all: $(VENV)/.installed-dev
	$(VENV)/bin/python -m $(PYTEST)

lint: $(VENV)/.installed-dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/lint-imports --no-logo
	$(VENV)/bin/mypy

docs: $(VENV)/.installed
	$(VENV)/bin/python docs/build_api.py

# It executes the notebooks, and any warning fails it.
site: $(VENV)/.installed-dev
	$(VENV)/bin/python -m sphinx --quiet --fresh-env --fail-on-warning --nitpicky docs build/site

wheel: $(VENV)/.installed-dev
	bash .ci/check-wheel $(VENV)

# Real Ray and SLURM, in a network namespace. It needs root; see docs/sweeps.md.
clusters: $(VENV)/.installed-dev
	$(VENV)/bin/python -m pip install --quiet -c constraints.txt -e '.[ray]'
	MFGTORCH_TEST_CLUSTERS=1 $(VENV)/bin/python -m pytest -q tests/cli/test_launchers.py

# The tests, with every dependency at the lowest version that pyproject.toml allows.
floors:
	$(PYTHON) -m venv $(FLOORS)
	sed -nE '/^dependencies/,/^optuna/p' pyproject.toml | grep -oE '[a-z-]+>=[0-9.]+' \
		| sed 's/>=/==/' >$(FLOORS)/floors.txt
	$(FLOORS)/bin/python -m pip install --quiet -c $(FLOORS)/floors.txt -e '.[dev]'
	$(FLOORS)/bin/python -m $(PYTEST)

$(VENV)/bin/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(VENV)/bin/python
	$(VENV)/bin/python -m pip install --quiet -c constraints.txt -e .
	touch $@

$(VENV)/.installed-dev: pyproject.toml constraints.txt | $(VENV)/bin/python
	$(VENV)/bin/python -m pip install --quiet -c constraints.txt -e '.[dev]'
	touch $@ $(VENV)/.installed
