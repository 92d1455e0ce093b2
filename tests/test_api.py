"""Every public name is in the reference, with a docstring whose example runs."""

import doctest
import importlib
import inspect
import re
import sys

import pytest

import xpexp
from tests.equipment.processes import run
from tests.equipment.truth import ROOT

MODULES = ["", ".compat", ".shallow_water", ".phi", ".ode", ".backend", ".testing"]
MODULES = [importlib.import_module(f"xpexp{name}") for name in MODULES]
REFERENCE = (ROOT / "docs/api.md").read_text("utf-8")
#: A name that several packages export counts once, as the first has it.
PUBLIC = {name: getattr(module, name) for module in MODULES[::-1] for name in module.__all__}
DOCUMENTED = {name: thing for name, thing in PUBLIC.items() if name not in ("Block", "CHECKS")}


@pytest.mark.parametrize("name", DOCUMENTED)
def test_the_docstring_is_whole(name):
    thing = DOCUMENTED[name]
    text = inspect.getdoc(thing)
    assert f":: {name}\n" in REFERENCE
    assert "Examples\n---" in text
    if inspect.isfunction(thing):
        signature = inspect.signature(thing)
        assert str(signature.return_annotation) == "None" or "Returns\n---" in text
        listed = text.partition("Parameters\n---")[2].partition("\n\n")[0]
        assert {*signature.parameters} - {"options"} <= {*re.findall(r"\w+", listed)}


def test_the_examples_run(tmp_path):
    """In a process of their own, since some register things."""
    for library in "torch", "mpi4py":
        pytest.importorskip(library)
    result = run(sys.executable, __file__, cwd=tmp_path)
    assert result.returncode == 0, result.stdout + result.stderr
    assert int(result.stdout) > len(DOCUMENTED)


def test_one_version_everywhere():
    assert f"\nversion: {xpexp.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert f"\n## {xpexp.__version__}\n" in (ROOT / "CHANGELOG.md").read_text("utf-8")


if __name__ == "__main__":
    names, runner = {}, doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    exec(REFERENCE.partition("```python")[2].partition("```")[0], names)
    for name, thing in DOCUMENTED.items():
        for test in doctest.DocTestFinder().find(thing, name, globs=dict(names)):
            runner.run(test)
    print(runner.tries)
    sys.exit(runner.failures > 0)
