PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: lab test lint outputs book benchmarks study

lab: $(READY)  ## open the workbook; DIR=notebooks edits the lessons themselves
	$(BIN)/epilib lab $(or $(DIR),workbook) $(ARGS)

test: $(READY)  ## unit tests, docstring examples, and every lesson under nbval
	$(BIN)/pytest --numprocesses=2 --dist=loadfile --no-loadscope-reorder $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

outputs: $(READY)  ## store fresh outputs in the lessons
	$(BIN)/epilib refresh notebooks

book: $(READY)  ## the lessons as static HTML, in book/
	$(BIN)/epilib book book

benchmarks: $(READY)
	for script in benchmarks/measure_*.py; do $(BIN)/python $$script || exit; done

study: $(READY)  ## compare the fitting methods; an interrupted run resumes
	$(BIN)/python benchmarks/compare_methods.py $(ARGS)

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@
