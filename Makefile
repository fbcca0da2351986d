# Every target sets up its own environment under $(VENV); only Python and make are needed.
PYTHON ?= python3
VENV ?= .venv
FACES ?= $(SKTUCKER_FACES)
BIN := $(VENV)/bin
QUICK := -m "not exhaustive"

.PHONY: demo test test-all lint docs figures bench coverage backends test-oldest test-package clean

demo: $(VENV)/installed
	$(BIN)/python examples/demo.py

test: $(VENV)/installed-test
	SKTUCKER_FACES="$(FACES)" $(BIN)/python -m pytest -q -n 2 $(QUICK) $(ARGS)

test-all: $(VENV)/installed-test
	SKTUCKER_FACES="$(FACES)" $(BIN)/python -m pytest -q -n 2 $(ARGS)

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/installed-docs
	rm -rf docs/gallery docs/names
	$(BIN)/sphinx-build -q -W --keep-going -E -b html docs build/docs

figures: $(VENV)/installed-docs
	$(BIN)/python docs/make_figures.py $(ARGS)

# Without NAME, this lists the benchmarks, and the commit that each table is from.
bench: $(VENV)/installed-bench
	PYTHONPATH=tests $(BIN)/python examples/benchmarks/run.py $(NAME) $(if $(DATA),--data "$(DATA)")

coverage: $(VENV)/installed-dev
	SKTUCKER_FACES="$(FACES)" $(BIN)/python -m pytest -q -n 2 $(QUICK) --cov --cov-report=term --cov-report=html:build/coverage $(ARGS)

# With these installed, `make test` no longer skips the PyTorch and JAX tests.
backends: $(VENV)/installed
	$(BIN)/python -m pip install -q torch==2.13.0 jax

test-oldest:
	$(PYTHON) -m venv $(VENV)-oldest
	$(PYTHON) .ci/lower_bounds.py > $(VENV)-oldest/constraints.txt
	$(VENV)-oldest/bin/python -m pip install -q -c $(VENV)-oldest/constraints.txt -e ".[test]"
	SKTUCKER_FACES="$(FACES)" $(VENV)-oldest/bin/python -m pytest -q -n 2 $(QUICK) $(ARGS)

test-package: $(VENV)/installed-dev
	$(BIN)/python .ci/check_package.py

clean:
	rm -rf $(VENV) $(VENV)-oldest build dist docs/gallery docs/names *.egg-info

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/installed-%: $(VENV)/installed
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
