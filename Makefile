PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed

# tests/conftest.py groups the tests, and puts the long groups first.
TWO_WORKERS := --numprocesses 2 --dist loadgroup --no-loadscope-reorder

.PHONY: install run test test-integration test-connect test-slow lint schema docs bench

install: $(READY)

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[local,dev,docs]"
	touch $@

run: $(READY)
	$(BIN)/hirem-spark reserve conf/example.yaml

test: $(READY)
	$(BIN)/pytest $(TWO_WORKERS) -m "not integration"

# A process cannot have both kinds of Spark session, so the Connect tests run beside the others.
test-integration: $(READY)
	$(MAKE) --jobs 2 --keep-going test-connect test-slow

test-connect: $(READY)
	$(BIN)/pytest -m connect

test-slow: $(READY)
	$(BIN)/pytest $(TWO_WORKERS) -m "integration and not connect"

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# After a change to the configuration's keys or to the presets.
schema: $(READY)
	$(BIN)/python -m hirem_spark.workflows.json_schema

# The reference pages, and then the site, in build/docs. A broken link fails it.
docs: $(READY)
	$(BIN)/python -m manual.reference
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir manual docs build/docs

# Run nothing else beside this. All of them take over an hour on two cores; `make bench ONLY=scale` runs one.
bench: $(READY)
	$(BIN)/python -m benchmarks $(ONLY)
