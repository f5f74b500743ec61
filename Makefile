# Needs only Python 3.11 or later. Everything is installed into .venv.
PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
PYTEST := pytest --numprocesses auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

.PHONY: demo test test-quick test-lowest docs lab lint schema install

demo: $(INSTALLED)
	$(BIN)/hbt-db demo demo

test: $(INSTALLED)
	$(BIN)/python -m $(PYTEST)

test-quick: $(INSTALLED)
	$(BIN)/python -m $(PYTEST) -m "not slow"

# With the lowest version of each library that pyproject.toml allows, in an environment of its own.
test-lowest: $(INSTALLED)
	$(BIN)/uv venv --quiet --allow-existing --python $(BIN)/python build/lowest
	$(BIN)/uv pip install --quiet --python build/lowest --resolution lowest-direct --editable ".[dev]"
	build/lowest/bin/python -m $(PYTEST) $(TESTS)

# Reuses the notebooks that `make test` executed, unless something has changed since.
docs: $(INSTALLED)
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env --conf-dir docs/site --doctree-dir build/doctrees . build/site
	@echo "Open the manual: file://$(CURDIR)/build/site/index.html"

lab: $(INSTALLED)
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/jupyter lab notebooks

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Renders what is derived: the schema's SQL, and the manual's reference.
schema: $(INSTALLED)
	$(BIN)/python -m tools.render_schema
	$(BIN)/python -m tools.render_reference

install: $(INSTALLED)

$(INSTALLED): pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed. Name one with: make PYTHON=python3.12")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[dev]"
	$(BIN)/python -m compileall -q hbt_db
	touch $@
