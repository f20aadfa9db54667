PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed

.PHONY: install run test lint

install: $(READY)

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[local,dev]"
	touch $@

run: $(READY)
	$(BIN)/hirem-spark reserve conf/example.yaml

test: $(READY)
	$(BIN)/pytest --numprocesses 2 --dist loadgroup

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
