PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed

.PHONY: install run test test-integration lint bench

install: $(READY)

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[local,dev]"
	touch $@

run: $(READY)
	$(BIN)/hirem-spark reserve conf/example.yaml

test: $(READY)
	$(BIN)/pytest --numprocesses 2 --dist loadgroup -m "not integration"

test-integration: $(READY)
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m "integration and not connect"
	$(BIN)/pytest -m connect

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Run nothing else beside this. All of them take about an hour on two cores; `make bench ONLY=scale` runs one.
bench: $(READY)
	$(BIN)/python -m benchmarks $(ONLY)
