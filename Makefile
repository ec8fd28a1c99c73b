# Each target makes the virtual environment and installs what it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Installing skips bytecode, most of which is never used, so Python must be free to write its own.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint notebooks refresh-notebooks docs bench field

demo: $(VENV)/.has-library
	$(BIN)/python -m inverseops

# The tests run side by side, so BLAS keeps to one thread in each.
test: $(VENV)/.has-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: $(VENV)/.has-dev
	$(BIN)/python notebooks/run.py

refresh-notebooks: $(VENV)/.has-dev
	$(BIN)/python notebooks/run.py --save

docs: $(VENV)/.has-dev
	$(BIN)/pdoc --docformat numpy --no-show-source -o build/api inverseops \
		$(addprefix inverseops.,plot problems testing testing.strategies distributed)
	@echo "Open build/api/index.html"

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks $(ONLY)

field: $(VENV)/.has-library
	$(BIN)/python -m benchmarks.field $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

EXTRAS_dev := [dev]
EXTRAS_bench := [bench,distributed,finufft]

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --disable-pip-version-check -e '.$(EXTRAS_$*)'
	touch $@
