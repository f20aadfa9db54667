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
	$(BIN)/pytest -m integration

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Run nothing else beside this. It takes about 20 minutes on two cores.
bench: $(READY)
	$(BIN)/python benchmarks/measure.py study conf/study.yaml
	$(BIN)/python benchmarks/measure.py backtest conf/backtest.yaml
	OMP_NUM_THREADS=1 taskset -c 0 $(BIN)/python benchmarks/auto.py
