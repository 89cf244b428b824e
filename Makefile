PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
QUICK := epilib notebooks/02-final-size.ipynb tests/test_project.py tests/foundations \
	tests/probability tests/outbreaks/final_size/test_asymptotics.py \
	tests/outbreaks/final_size/test_sellke.py tests/dynamics/kuramoto tests/inference/tsir \
	tests/inference/state_space/test_observation.py tests/workbook/test_lessons.py

.PHONY: lab test quick lint outputs book benchmarks study

lab: $(READY)  ## open the workbook; DIR=notebooks edits the lessons themselves
	$(BIN)/epilib lab $(or $(DIR),workbook) $(ARGS)

test: $(READY)  ## unit tests, docstring examples, and every lesson under nbval
	$(BIN)/pytest --numprocesses=2 --dist=loadfile --no-loadscope-reorder $(ARGS)

quick: $(READY)  ## every docstring example, one lesson and the fast unit tests
	$(BIN)/pytest --numprocesses=2 --dist=loadfile $(QUICK) $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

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
