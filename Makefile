PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

# Modules are compiled once, on first use: compiling all that pip installs takes a minute.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-lowest truth benchmarks check-install

demo: $(VENV)/installed-plot
	$(BIN)/python models/electricity.py

test: $(VENV)/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/python -m pytest -q -n 2

test-lowest:
	PYTHON=$(PYTHON) bash ci/lowest.sh $(OPTIONS)

truth: $(VENV)/installed-test
	$(BIN)/python -m tests.truth $(OPTIONS)

benchmarks: $(VENV)/installed-benchmarks
	$(BIN)/python -m benchmarks $(SUITES)

check-install:
	PYTHON=$(PYTHON) bash ci/check_install.sh

# The stem names an extra of setup.cfg.
$(VENV)/installed-%: setup.cfg
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
