PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
SOURCES = pyproject.toml $(shell find blocktensor -name '*.[ch]')
OLDEST_TESTS = tests/graph/test_dask_calls.py tests/run/test_cluster_failures.py tests/run/test_shared_cluster.py tests/files/test_store.py

.PHONY: demo test test-slow test-all test-oldest test-python lint sanitize bench

demo: $(VENV)/installed
	$(BIN)/python examples/local_cluster.py

# The tests start many processes, which should not each compile the source.
test: MARKED = not slow
test-slow: MARKED = slow
test test-slow test-all: $(VENV)/installed-test
	$(BIN)/python -m compileall -q blocktensor scheduler
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder -m "$(MARKED)"

# Clusters and stores, with the oldest release of each dependency. It uses the kernel that was built for the tests.
test-oldest: $(VENV)/installed-test $(VENV)/oldest/installed
	PYTHONPATH=$(CURDIR):$(CURDIR)/scheduler $(VENV)/oldest/bin/python -m pytest $(OLDEST_TESTS)

# The same with another Python, as in: make test-python PYTHON=python3.14
test-python:
	$(PYTHON) -m venv --clear $(VENV)/other
	$(VENV)/other/bin/python -m pip install --quiet --editable . hypothesis pytest pytest-xdist
	$(VENV)/other/bin/python -m pytest --numprocesses 2 --dist loadfile $(OLDEST_TESTS) tests/run/test_clusters.py

lint: $(VENV)/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

sanitize: sanitize-address sanitize-thread

sanitize-%: $(VENV)/installed-test
	$(BIN)/python tests/sanitize.py $*

# OpenBLAS must choose its own kernel, or the dense baseline is slowed.
bench: $(VENV)/installed-bench
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python benchmarks/run.py $(ARGS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed; name one with PYTHON=")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/oldest/installed: pyproject.toml | $(BIN)/python
	$(PYTHON) -m venv $(VENV)/oldest
	$(VENV)/oldest/bin/python -m pip install --quiet $$($(PYTHON) tests/requirements.py --oldest) hypothesis pytest
	touch $@

$(VENV)/installed: $(SOURCES) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/installed-%: $(SOURCES) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@ $(VENV)/installed
