PYTHON ?= python3
# A relative path, so that the checkout may sit in a folder with spaces in its name.
PY := .venv/bin/python

.PHONY: run test verify lint bench notebooks docs

run: .venv/ready
	$(PY) -m patchpop validate two-patch-logistic

test: .venv/ready-dev
	$(PY) -m pytest -n 2 --dist loadfile

verify: .venv/ready-dev
	$(PY) -m pytest -n 2 -m "verify$(if $(SHORT), and not lengthy)" -rs $(if $(DATA),--data="$(DATA)")

lint: .venv/ready-dev
	$(PY) -m ruff check .
	$(PY) -m ruff format --check .
	$(PY) -m mypy
	.venv/bin/lint-imports --no-cache

bench: .venv/ready-bench
	$(PY) -m benchmarks

notebooks: .venv/ready-dev
	$(PY) -m tests.support.notebooks

docs: .venv/ready-docs
	$(PY) -m mkdocs build --strict

.venv/ready: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "patchpop needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(PY) -m pip install --quiet --editable .
	@touch $@

.venv/ready-%: .venv/ready
	$(PY) -m pip install --quiet --editable '.[$*]'
	@touch $@
