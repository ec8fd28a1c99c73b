# Each target makes the virtual environment and installs what it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Installing skips bytecode, most of which is never used, so Python must be free to write its own.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-jax test-torch test-simpeg test-pygimli test-oldest lint notebooks refresh-notebooks docs bench field

demo: $(VENV)/.has-library
	$(BIN)/python -m inverseops

# The tests run side by side, so BLAS keeps to one thread in each.
test: $(VENV)/.has-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4 -m 'not slow'

test-slow: $(VENV)/.has-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4 -m slow

# These two extras are large, so only their own targets install them.
test-jax test-torch: test-%: $(VENV)/.has-dev $(VENV)/.has-%
	$(BIN)/python -c 'import $*'
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q tests/nonlinear/test_autodiff.py \
		tests/nonlinear/test_custom_gradients.py -k $*

# So are these.
test-simpeg test-pygimli: test-%: $(VENV)/.has-dev $(VENV)/.has-%
	$(BIN)/python -c 'import $*'
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q tests/bridges/test_$*.py

# Every test, with each dependency held at the floor that pyproject.toml declares. Those releases
# use what their own dependencies have since deprecated, which is no fault of ours.
OLDEST := build/oldest
test-oldest: $(OLDEST)/.ready
	OPENBLAS_NUM_THREADS=1 $(OLDEST)/bin/python -m pytest -q -W ignore::DeprecationWarning \
		$(or $(PYTEST),-n auto --maxprocesses 4)

$(OLDEST)/.ready: pyproject.toml .ci/floors.py
	$(PYTHON) -m venv --clear $(OLDEST)
	$(OLDEST)/bin/python .ci/floors.py > $(OLDEST)/floors.txt
	$(OLDEST)/bin/python -m pip install --quiet --no-compile --disable-pip-version-check \
		-c $(OLDEST)/floors.txt -e '.[dev,jax]'
	touch $@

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

field: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks.field $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

EXTRAS_dev := [dev]
EXTRAS_jax := [jax]
EXTRAS_simpeg := [simpeg]
EXTRAS_pygimli := [pygimli]
# Pinned, since the newest release may bring gigabytes of GPU libraries that the tests do not use.
EXTRAS_torch := [torch]
PINS_torch := torch==2.13.0
EXTRAS_bench := [bench,distributed,finufft,simpeg]

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --disable-pip-version-check -e '.$(EXTRAS_$*)' $(PINS_$*)
	touch $@
