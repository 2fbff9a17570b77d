PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OLDEST ?= .venv-oldest
# An install compiles the C library into the checkout.
BUILD_FILES := pyproject.toml setup.py decentorch/mixing/drift/kernels.c
# The tests that lean most on torch and on the other dependencies.
OLDEST_TESTS := decentorch tests/test_docs.py tests/test_released.py \
	$(addprefix tests/,cli comm data integrations launcher problems topology training) \
	tests/recipes/test_frameworks.py tests/recipes/test_unchanged_scripts.py \
	$(addprefix tests/optim/test_,drop_in.py frozen.py parameters.py wrapper.py)
# The tests start hundreds of processes, and each would compile the same modules again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-all test-oldest gpu-check soak lint docs install

demo: install
	$(BIN)/decentorch train --nodes 4 --algorithm auto

test: install
	$(BIN)/pytest -n 2 --dist worksteal

test-slow: install
	$(BIN)/pytest -n 2 --dist worksteal -m slow

# Both of those, from one start of the workers.
test-all: install
	$(BIN)/pytest -n 2 --dist worksteal -m 'not soak'

test-oldest: $(OLDEST)/installed
	$(OLDEST)/bin/pytest -n 2 --dist worksteal -m 'not slow or frameworks' $(OLDEST_TESTS)

gpu-check: install
	$(BIN)/python recipes/gpu_check.py

soak: install
	$(BIN)/pytest -m soak -s

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	nice -n 19 $(BIN)/mypy

docs: install
	$(BIN)/mkdocs build --strict

install: $(VENV)/installed

$(VENV)/installed: $(BUILD_FILES)
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --editable '.[dev,docs,compatibility]'
	touch $@

$(OLDEST)/installed: $(BUILD_FILES) .ci/oldest.txt
	test -x $(OLDEST)/bin/pip || $(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/pip install --constraint .ci/oldest.txt --editable '.[dev]'
	touch $@
