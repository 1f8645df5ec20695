PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 -q

.PHONY: demo test test-slow lint docs notebooks package newest benchmark benchmark-quick

demo: $(VENV)/.plot
	$(BIN)/python -m sgadmm_jax $(ARGS)

test: lint
	$(PYTEST) --dist loadfile -m "not slow"

# FILES= selects some.
test-slow: $(VENV)/.dev
	$(PYTEST) --dist load -m slow $(FILES)

lint: $(VENV)/.dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

# Run the code in the README and the docs.
docs: $(VENV)/.dev
	$(BIN)/python tools/run_docs.py README.md docs/*.md

# ARGS=--store writes the outputs back.
notebooks: $(VENV)/.dev
	$(BIN)/python tools/run_notebooks.py $(ARGS) notebooks/*.ipynb

# Install from a wheel and from a git URL, outside the checkout, and run the demo.
package: $(VENV)/.dev
	bash tools/check_package.sh $(BIN)/python

# The core tests on the newest JAX, if a Python of 3.12 or later is present.
newest:
	bash tools/test_newest.sh

benchmark: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ARGS)

# SUITES= selects some.
benchmark-quick: $(VENV)/.bench
	$(BIN)/python -m benchmarks --quick $(SUITES)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Each stamp stands for the extra of that name.
.PRECIOUS: $(VENV)/.%
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
