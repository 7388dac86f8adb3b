PYTHON ?= python3
VENV ?= .venv
SITE ?= site
BIN := $(VENV)/bin
OLDEST := $(VENV)/oldest
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
# Each worker gets one thread, also in NumPy and in the processes that it starts.
PYTEST = OMP_NUM_THREADS=1 $(1)/bin/python -m pytest -q -n 2 --dist worksteal

.PHONY: demo test sweeps lint docs bench gpu oldest

demo: $(VENV)/.base
	$(BIN)/diffrecon demo --force

test: $(VENV)/.test
	$(call PYTEST,$(VENV)) -m "not sweep"

sweeps: $(VENV)/.test
	$(call PYTEST,$(VENV)) -m sweep

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	PATH="$(abspath $(BIN)):$$PATH" python docs/_site/build.py $(SITE)

bench: $(VENV)/.bench
	$(BIN)/python -m experiments.benchmarks

# It installs nothing, since a machine with a GPU often has no network.
gpu:
	$(firstword $(wildcard $(BIN)/python) $(PYTHON)) -m experiments.gpu

# The tests, with the oldest version of each dependency that pyproject.toml allows.
oldest: | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --seed --python $(BIN)/python $(OLDEST)
	$(BIN)/uv pip install --quiet --python $(OLDEST) --resolution lowest-direct --requirements pyproject.toml
	$(BIN)/uv pip freeze --python $(OLDEST) > $(OLDEST)/versions.txt
	$(BIN)/uv pip install --quiet --python $(OLDEST) --constraints $(OLDEST)/versions.txt --editable ".[test]"
	$(call PYTEST,$(OLDEST))

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.docs $(VENV)/.bench: $(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) ".[$*]"
	touch $@
