# Each target makes its own virtual environment. Choose the interpreter with PYTHON=python3.12.
PYTHON ?= python3
ARGS ?= galewsky --level 6 --order 6 --dt 2h --days 6 --plot jet.png
# The environments compile each module when it is first used, and must be able to keep it.
unexport PYTHONDONTWRITEBYTECODE

PIP = -m pip install --quiet --no-compile --disable-pip-version-check
KERNELS = CMakeLists.txt $(wildcard backends/xpexp_numpy/*/*.cpp backends/xpexp_numpy/*/*.h)

.PHONY: run test lint docs bench wheel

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

bench: .venv-bench/installed
	.venv-bench/bin/python benchmarks/publish.py $(BENCH_ARGS)

# The wheel is built from the source distribution. On Linux it is then tagged for other machines.
wheel: .venv-wheel/installed
	rm -rf dist
	XPEXP_REQUIRE_KERNELS=1 .venv-wheel/bin/python -m build
ifeq ($(shell uname),Linux)
	PATH="$$PWD/.venv-wheel/bin:$$PATH" auditwheel repair --wheel-dir dist dist/*.whl
	rm dist/*-linux_*.whl
endif

.venv-wheel/installed:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python $(PIP) build "auditwheel; sys_platform == 'linux'" "patchelf; sys_platform == 'linux'"
	touch $@

.venv-run/installed: EXTRAS = plot,io
.venv-test/installed: EXTRAS = dev,simulator
.venv-test/installed .venv-bench/installed: export XPEXP_REQUIRE_KERNELS = 1
.venv-bench/installed: EXTRAS = bench
.venv-docs/installed: EXTRAS = docs
.venv-docs/installed: SETTINGS = --config-settings wheel.cmake=false --config-settings wheel.py-api=py3
# Installing builds the CPU kernels.
.venv-%/installed: pyproject.toml $(KERNELS)
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python $(PIP) $(SETTINGS) --editable ".[$(EXTRAS)]"
	touch $@
