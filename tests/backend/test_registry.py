import sys

import numpy as np
import pytest

import xpexp
from tests.equipment import processes, strict
from tests.equipment.truth import heat, noise, relative_error, second_difference
from xpexp.backend import Backend, registry


def test_auto_is_a_backend_that_works():
    assert "numpy" in xpexp.available_backends()
    expected = "cupy" if "cupy" in xpexp.available_backends() else "numpy"
    assert xpexp.get_backend("auto").name == expected


def test_unknown_name_lists_the_known():
    with pytest.raises(ValueError, match="numpy, cupy"):
        xpexp.get_backend("tpu")


def test_a_registered_backend_gets_the_inputs(monkeypatch):
    monkeypatch.setattr(registry, "_factories", {})
    monkeypatch.setattr(registry, "_instances", {})
    xpexp.register_backend("mine", lambda: strict.BACKEND)
    v = noise(40)
    y = xpexp.expmv(second_difference(40), v, backend="mine")
    assert y.device == strict.BACKEND.device
    assert relative_error(np.from_dlpack(y), heat(1.0, v)) < 1e-7
    assert "mine" in xpexp.available_backends()


def test_an_unregistered_library_follows_its_inputs():
    A, v = map(strict.BACKEND.asarray, (second_difference(40).toarray(), noise(40)))
    y = xpexp.expmv(A, v, method="krylov")
    assert y.device == v.device
    assert relative_error(np.from_dlpack(y), heat(1.0, noise(40))) < 1e-7
    with pytest.raises(ValueError, match="different devices"):
        xpexp.expmv(A, noise(40))


@pytest.mark.parametrize("method", ["krylov", "chebyshev", "phipm"])
def test_the_portable_defaults_never_write_into_an_array(monkeypatch, method):
    monkeypatch.delattr(type(strict.BACKEND.zeros(1, float)), "__setitem__")
    A, v = second_difference(40), noise(40)
    y = xpexp.phiv(A, [v, A @ v], method=method, backend=strict.BACKEND).y
    assert relative_error(np.from_dlpack(y), 2 * heat(1.0, v) - v) < 1e-7


@pytest.mark.parametrize("size", [1e-300, 1e-170, 1.0, 1e200])
def test_norms_survive_any_scale(backend: Backend, size):
    with backend.working():
        (norm,) = backend.norms([backend.asarray(np.array([3.0, 4.0]) * size)])
    assert norm == pytest.approx(5 * size, rel=1e-14, abs=0)


def test_a_small_problem_imports_nothing_heavy():
    script = (
        "import sys, numpy, scipy.sparse, xpexp\n"
        "A = scipy.sparse.eye_array(3000, k=1)\n"
        "xpexp.expmv(A, numpy.ones(3000))\n"
        "xpexp.solve_ivp(lambda t, y: -y, (0, 1), [1.0])\n"
        "heavy = {'cupy', 'xarray', 'matplotlib', 'mpi4py', 'torch', 'jax'}\n"
        "print(sorted(heavy & set(sys.modules)))"
    )
    assert processes.run(sys.executable, "-c", script).stdout.strip() == "[]"


@pytest.mark.skipif(sys.platform != "linux", reason="fork")
def test_a_forked_child_still_computes():
    script = (
        "import os, numpy, scipy.sparse, xpexp\n"
        "A, v = scipy.sparse.eye_array(20000, k=1), numpy.ones(20000)\n"
        "y = xpexp.expmv(A, v)\n"
        "if os.fork() == 0:\n"
        "    print(numpy.allclose(xpexp.expmv(A, v), y), flush=True)\n"
        "else:\n"
        "    os.wait()"
    )
    assert processes.run(sys.executable, "-c", script).stdout.strip() == "True"
