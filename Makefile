# Every target sets up its own environment under $(VENV); only Python and make are needed.
PYTHON ?= python3
VENV ?= .venv
FACES ?= $(SKTUCKER_FACES)
BIN := $(VENV)/bin
FACES_OPTION := $(if $(FACES),--faces "$(FACES)")
QUICK := -m "not exhaustive"

.PHONY: demo test test-all lint docs figures bench bench-real bench-ordinary bench-cores bench-everyday bench-overheads bench-spoiled bench-compress bench-files bench-sparse bench-nonnegative bench-ranks bench-searches bench-embeddings bench-labels bench-hard reproduce backends test-oldest test-package clean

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

bench: bench-ordinary bench-cores $(if $(DATA),bench-real)
	$(BIN)/python examples/benchmarks/speed.py $(FACES_OPTION) $(ARGS)

bench-real: $(VENV)/installed-bench
	$(if $(DATA),,$(error Give the folder of the real suite as in: make bench-real DATA=path/to/data))
	$(BIN)/python examples/benchmarks/real_data.py "$(DATA)"

bench-ordinary: $(VENV)/installed-bench
	$(BIN)/python examples/benchmarks/ordinary.py $(FACES_OPTION) $(if $(HAXBY),--haxby "$(HAXBY)")

bench-cores: $(VENV)/installed-bench
	$(BIN)/python examples/benchmarks/cores.py

bench-everyday: $(VENV)/installed-bench
	$(BIN)/python examples/benchmarks/everyday.py $(FACES_OPTION) $(ARGS)

bench-overheads: $(VENV)/installed-bench
	$(BIN)/python examples/benchmarks/overheads.py $(FACES_OPTION)

bench-spoiled: $(VENV)/installed-bench
	$(BIN)/python examples/benchmarks/spoiled.py $(FACES_OPTION) $(ARGS)

bench-compress: $(VENV)/installed-bench
	$(BIN)/python examples/benchmarks/small_files.py $(FACES_OPTION) $(ARGS)

bench-files: $(VENV)/installed-bench
	$(BIN)/python examples/benchmarks/out_of_core.py $(ARGS)

bench-sparse: $(VENV)/installed-bench
	$(BIN)/python examples/benchmarks/sparse_tensors.py $(ARGS)

bench-nonnegative: $(VENV)/installed-bench
	$(BIN)/python examples/benchmarks/nonnegative.py $(FACES_OPTION)

bench-ranks: $(VENV)/installed-bench
	$(BIN)/python examples/benchmarks/rank_search.py $(FACES_OPTION)

bench-searches: $(VENV)/installed-bench
	$(BIN)/python examples/benchmarks/searches.py $(FACES_OPTION)

bench-embeddings: $(VENV)/installed-bench
	$(BIN)/python examples/benchmarks/embeddings.py $(FACES_OPTION)

bench-labels: $(VENV)/installed-bench
	$(BIN)/python examples/benchmarks/few_labels.py $(FACES_OPTION)

bench-hard: $(VENV)/installed-test
	PYTHONPATH=tests $(BIN)/python examples/benchmarks/hard_structure.py $(ARGS)

reproduce: $(VENV)/installed-bench
	$(if $(FACES),,$(error Give the ORL faces as in: make reproduce FACES=path/to/orl_faces.zip))
	$(BIN)/python examples/benchmarks/reproduce.py $(FACES_OPTION) $(ARGS)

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
