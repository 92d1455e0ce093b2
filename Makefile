# Each target makes its own virtual environment. Choose the interpreter with PYTHON=python3.12.
PYTHON ?= python3
ARGS ?= galewsky --level 6 --order 6 --dt 2h --days 6 --plot jet.png

.PHONY: run test lint

run: .venv-run/installed
	.venv-run/bin/xpexp run $(ARGS)

test: .venv-test/installed
	.venv-test/bin/python -m pytest --numprocesses auto --maxprocesses 4 $(PYTEST_ARGS)

lint: .venv-test/installed
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy
	.venv-test/bin/lint-imports

.venv-run/installed: EXTRAS = plot,io
.venv-test/installed: EXTRAS = dev
.venv-run/installed .venv-test/installed: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --no-compile --disable-pip-version-check --editable ".[$(EXTRAS)]"
	touch $@
