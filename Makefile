PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
COMPILERS := $(VENV)-compilers
NEWEST := $(VENV)-newest
NEWEST_PYTHON ?= python3.13
QUICK := -m pytest -q -n 2 --dist loadfile -m "not slow and not exhaustive and not compilers"
READY := $(VENV)/.ready

export JAXHESTON_PROGRESS ?= 0

.PHONY: docs demo test test-slow test-exhaustive test-compilers test-newest lint notebooks benchmarks

demo: $(VENV)/.installed
	$(BIN)/python calibration/dax.py

test: $(READY)
	$(BIN)/python $(QUICK)

test-newest: $(NEWEST)/.installed
	$(NEWEST)/bin/python $(QUICK)

test-slow: $(READY)
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "slow and not exhaustive"

test-exhaustive: $(READY) $(COMPILERS)/.installed
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "exhaustive and not compilers"
	JAX_PLATFORMS=cpu $(COMPILERS)/bin/python -m pytest -q -rfEs -n 2 --dist worksteal tests/compilers -m exhaustive

test-compilers: $(COMPILERS)/.installed
	JAX_PLATFORMS=cpu $(COMPILERS)/bin/python -m pytest -q -rfEs -n 2 --dist worksteal tests/compilers -m "not exhaustive"

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: $(READY)
	ls -r notebooks/*.ipynb | PATH="$(abspath $(BIN)):$$PATH" xargs -n 1 -P 2 $(BIN)/python -m nbconvert --to notebook \
		--execute --inplace --ExecutePreprocessor.timeout=1200 --ExecutePreprocessor.record_timing=False

docs: $(READY)
	$(BIN)/python docs/site_build.py

benchmarks: $(READY)
	$(BIN)/python -m benchmarks

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(READY): $(VENV)/.installed
	$(BIN)/python -m pip install --quiet -e ".[dev]"
	touch $@

# Apart, since JAX would look for a GPU and a TPU at every start.
# The TPU's compiler is not offered everywhere, and its tests are skipped without it. The pin keeps pip from trying
# every older JAX.
$(COMPILERS)/.installed: pyproject.toml
	$(PYTHON) -m venv $(COMPILERS)
	$(COMPILERS)/bin/python -m pip install --quiet -e ".[compilers]"
	$(COMPILERS)/bin/python -m pip install --quiet "jax[tpu]==$$($(COMPILERS)/bin/python -c 'import jax; print(jax.__version__)')" \
		|| echo "libtpu could not be installed, so no program will be compiled for a TPU."
	touch $@

# Python 3.11 gets an older JAX. PYENV_VERSION lets pyenv find the interpreter, and means nothing elsewhere.
$(NEWEST)/.installed: pyproject.toml
	PYENV_VERSION=3.13 $(NEWEST_PYTHON) -m venv $(NEWEST)
	$(NEWEST)/bin/python -m pip install --quiet -e ".[test]"
	touch $@
