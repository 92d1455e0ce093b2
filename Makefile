# Each target makes its own virtual environment. Choose the interpreter with PYTHON=python3.12.
PYTHON ?= python3
ARGS ?= galewsky --level 6 --order 6 --dt 2h --days 6 --plot jet.png
# The environments compile each module when it is first used, and must be able to keep it.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test lint docs

run: .venv-run/installed
	.venv-run/bin/xpexp run $(ARGS)

test: .venv-test/installed
	.venv-test/bin/python -m pytest --numprocesses auto --maxprocesses 4 $(PYTEST_ARGS)

lint: .venv-test/installed
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy
	.venv-test/bin/lint-imports

docs: .venv-docs/installed
	.venv-docs/bin/sphinx-build --quiet --fresh-env --fail-on-warning docs site

.venv-run/installed: EXTRAS = plot,io
.venv-test/installed: EXTRAS = dev
.venv-docs/installed: EXTRAS = docs
# Installing builds the CPU kernels.
.venv-%/installed: pyproject.toml $(wildcard backends/xpexp_numpy/*/*.cpp backends/xpexp_numpy/*/*.h)
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --no-compile --disable-pip-version-check --editable ".[$(EXTRAS)]"
	touch $@
