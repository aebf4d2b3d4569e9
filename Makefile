PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint types bench

demo: .venv/.core
	$(BIN)/jrto run williams-otto-reactor

test: .venv/.dev
	$(BIN)/pytest -n 2 --dist loadfile

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy cannot follow the package mapping in the checkout, so it checks an unpacked wheel.
types: .venv/.dev
	rm -rf build
	$(BIN)/python -m build --wheel --outdir build/wheel --quiet .
	$(BIN)/python -m zipfile -e build/wheel/jrto-*.whl build/unpacked
	cd build/unpacked && ../../$(BIN)/mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache -p jrto

bench: .venv/.bench
	$(BIN)/python -m bench

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet -e .
	touch $@

.venv/.dev .venv/.bench: .venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet -e ".[$*]"
	touch $@
