PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint unpacked types docs wheel bench

demo: .venv/.core
	$(BIN)/jrto run williams-otto-reactor

test: .venv/.dev
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy and MkDocs cannot follow the package mapping in the checkout, so they read an unpacked wheel.
unpacked: .venv/.dev
	rm -rf build
	$(BIN)/python -m build --wheel --outdir build/wheel --quiet .
	$(BIN)/python -m zipfile -e build/wheel/jrto-*.whl build/unpacked

types: unpacked
	cd build/unpacked && ../../$(BIN)/mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache -p jrto

docs: unpacked
	$(BIN)/mkdocs build --strict --config-file .mkdocs.yml

wheel: unpacked
	PYTHON=$(PYTHON) .ci/check-install "$$PWD"/build/wheel/jrto-*.whl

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
