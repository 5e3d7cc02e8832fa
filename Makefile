# Each target sets up what it needs in a virtual environment, so a fresh machine
# needs only Python and a C compiler.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# For tools that start other programs of the environment by name.
ACTIVE := PATH="$(abspath $(BIN)):$$PATH"
PYTEST := -m pytest -q -n auto
KERNELS := $(wildcard semirobust/_ext/*.pyx semirobust/_ext/*.pxd semirobust/_ext/*.h)

.PHONY: demo test lint docs notebooks bench test-oldest test-formulaic test-checked \
	test-clang test-install clean

demo: $(VENV)/.examples
	$(BIN)/python examples/demo.py

# The workers of pytest fill the cores, so idle kernel threads must not spin.
test: $(VENV)/.test
	OMP_WAIT_POLICY=passive $(BIN)/python $(PYTEST)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(ACTIVE) cython-lint semirobust/_ext/*.pyx
	$(BIN)/mypy

# Plots reach the pages only through the notebook backend, which MPLBACKEND overrides.
docs: $(VENV)/.docs
	$(ACTIVE) env -u MPLBACKEND sphinx-build -q -W --keep-going docs build/html

notebooks: $(VENV)/.docs
	$(ACTIVE) jupyter execute --timeout=600 notebooks/*.ipynb

bench: $(VENV)/.studies
	$(BIN)/python -m benchmarks $(ARGS)

# The oldest statsmodels and the older pandas that are supported.
test-oldest:
	$(MAKE) test VENV=.venv-oldest PINS="statsmodels==0.14.6 'pandas<3'"

test-formulaic: $(VENV)/.test
	SM_FORMULA_ENGINE=formulaic $(BIN)/python $(PYTEST) tests/test_contract.py

# The kernels' tests in a copy of the tree, built under the settings in $(2).
define test-kernels
	rm -rf build/$(1) && mkdir -p build/$(1)
	cp -R semirobust tests setup.py pyproject.toml README.md LICENSE build/$(1)
	cd build/$(1) && rm -f semirobust/_ext/*.so \
		&& $(2) $(abspath $(BIN))/python setup.py -q build_ext -i \
		&& $(abspath $(BIN))/python $(PYTEST) -m kernel
endef

test-checked: $(VENV)/.test
	$(call test-kernels,checked-tree,SEMIROBUST_BOUNDSCHECK=1)

test-clang: $(VENV)/.test
ifeq ($(shell command -v clang),)
	@echo "Skipped: clang is not installed."
else
	$(call test-kernels,clang-tree,CC=clang LDSHARED="clang -shared")
endif

test-install: $(VENV)/.built
	$(BIN)/pip install -q build 'auditwheel>=6.3; sys_platform == "linux"' \
		'patchelf; sys_platform == "linux"'
	$(ACTIVE) PYTHON=$(abspath $(BIN))/python bash .ci/installs

clean:
	rm -rf .venv .venv-oldest build dist *.egg-info semirobust/_ext/*.so

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.built: setup.py pyproject.toml $(KERNELS) | $(BIN)/python
	$(BIN)/pip install -q 'setuptools>=77' 'Cython>=3.1' wheel
	$(BIN)/pip install -q --no-build-isolation -e . $(PINS)
	touch $@

# The stamp of an extra of pyproject.toml, installed without another build.
$(addprefix $(VENV)/.,examples test lint docs studies): $(VENV)/.%: $(VENV)/.built
	$(BIN)/pip install -q 'semirobust[$*]' $(PINS)
	touch $@
