PYTHON ?= python3
VENV ?= .venv
SEED ?= 1
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile $(PINS) -e
# pip would compile on one core, with the libraries' own tests, and leave out an editable package.
# Where PYTHONDONTWRITEBYTECODE is set, every start would pay for what is not compiled here.
COMPILE := $(BIN)/python -W ignore -m compileall -qq -j 0 -x /tests/ $(VENV)/lib .links/lundberg/*/ || true

.PHONY: demo test quick-tests test-all test-oldest lint types bench calibration papers hunt clean

demo: $(VENV)/.installed
	$(BIN)/lundberg run cramer_lundberg --seed 1
	$(BIN)/lundberg run gaussian_orthant --query ruin --sweep b=10..40:10 --seed 1
	$(BIN)/lundberg run pareto_claims --query ruin --seed 1
	$(BIN)/lundberg run buffer --set size=1000 --query fills

# Side by side, as the type checker would leave all cores but one idle.
test: $(VENV)/.tools
	$(MAKE) -j 3 lint types quick-tests

quick-tests: $(VENV)/.tools
	$(BIN)/pytest -q -n auto --dist worksteal -m "not slow"

test-all: lint types
	$(BIN)/pytest -q -n auto --dist worksteal

# Each `>=` of pyproject.toml as `==`, in an environment of its own.
test-oldest:
	$(PYTHON) -m venv $(VENV)-oldest
	grep -Eo '[a-z][a-z-]*>=[0-9.]+' pyproject.toml | sed 's/>=/==/' > $(VENV)-oldest/floors.txt
	$(MAKE) VENV=$(VENV)-oldest PINS='-c $(VENV)-oldest/floors.txt' $(VENV)-oldest/.tools
	$(VENV)-oldest/bin/pytest -q -n auto --dist worksteal -m "not slow"

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-logo

types: $(VENV)/.tools
	$(BIN)/mypy

bench: $(VENV)/.installed
	$(INSTALL) '.[bench]'
	$(COMPILE)
	$(BIN)/python -m studies.speed
	$(BIN)/python -m studies.growth
	$(BIN)/python -m studies.unions
	$(BIN)/python -m studies.surroundings
	$(BIN)/python -m studies.reliability
	$(BIN)/python -m studies.books
	$(BIN)/python -m studies.storm

calibration papers: $(VENV)/.installed
	$(BIN)/python -m studies.$@

hunt: $(VENV)/.installed
	$(BIN)/python -m studies.hunt --seed $(SEED)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(INSTALL) .
	$(COMPILE)
	touch $@

$(VENV)/.tools: pyproject.toml | $(BIN)/python
	$(INSTALL) '.[test]'
	$(COMPILE)
	touch $@ $(VENV)/.installed

clean:
	rm -rf $(VENV) $(VENV)-oldest .links dist
