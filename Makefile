PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
STUDENT := .venv/.student
QUICK := epilib notebooks/02-final-size.ipynb tests/test_project.py tests/foundations \
	tests/probability tests/outbreaks/final_size/test_asymptotics.py \
	tests/outbreaks/final_size/test_sellke.py tests/dynamics/kuramoto tests/inference/tsir \
	tests/inference/state_space/test_observation.py tests/workbook/test_lessons.py

.PHONY: lab test quick oldest newest lint outputs book benchmarks study searches

lab: $(STUDENT)  ## open the workbook; DIR=notebooks edits the lessons themselves
	$(BIN)/epilib lab $(or $(DIR),workbook) $(ARGS)

test: $(READY)  ## unit tests, docstring examples, and every lesson under nbval
	$(BIN)/python -m compileall -q epilib  # once, for the hundreds of processes that tests start
	$(BIN)/pytest --numprocesses=2 --dist=loadfile --no-loadscope-reorder $(ARGS)

quick: $(READY)  ## every docstring example, one lesson and the fast unit tests
	$(BIN)/pytest --numprocesses=2 --dist=loadfile $(QUICK) $(ARGS)

oldest:  ## the lessons, on the lowest version of each dependency that is allowed
	$(PYTHON) -m venv --clear .venv-oldest
	sed -n '/^dependencies/,/^]/s/^ *"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml > .venv-oldest/lowest.txt
	.venv-oldest/bin/pip install --quiet --constraint .venv-oldest/lowest.txt .
	.venv-oldest/bin/epilib check notebooks $(ARGS)

newest:  ## the lessons, on the newest versions, with any pre-release of SymPy and mpmath
	$(PYTHON) -m venv --clear .venv-newest
	.venv-newest/bin/pip install --quiet .
	.venv-newest/bin/pip install --quiet --upgrade --pre sympy mpmath
	.venv-newest/bin/epilib check notebooks $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

outputs: $(READY)  ## store fresh outputs in the lessons
	$(BIN)/epilib refresh notebooks

book: $(STUDENT)  ## the lessons as a static web site, in book/
	$(BIN)/epilib book book $(ARGS)

benchmarks: $(READY)
	for script in benchmarks/measure_*.py; do $(BIN)/python $$script || exit; done

study: $(READY)  ## compare the fitting methods; an interrupted run resumes
	$(BIN)/python benchmarks/compare_methods.py $(ARGS)

searches: $(READY)  ## the long searches whose results the case studies store
	for script in benchmarks/search_*.py; do $(BIN)/python $$script || exit; done

$(STUDENT): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable .
	touch $@

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@ $(STUDENT)
