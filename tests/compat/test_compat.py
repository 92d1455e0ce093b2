import inspect

import numpy as np
import pytest
import scipy.integrate
import scipy.sparse
import scipy.sparse.linalg

import xpexp
from tests.equipment.truth import heat, noise, relative_error, second_difference
from tests.ode.problems import forced_reaction, hires
from xpexp import compat

A = 10 * second_difference(500) + scipy.sparse.eye_array(500, k=3)


def test_the_signature_is_scipys():
    ours, theirs = (
        inspect.signature(m.expm_multiply).parameters for m in (compat, scipy.sparse.linalg)
    )
    assert [(p.name, p.default) for p in ours.values()] == [
        (p.name, p.default) for p in theirs.values()
    ]


@pytest.mark.parametrize(
    "B", [noise(500), noise(500, 2, dtype=complex), scipy.sparse.eye_array(500, 2, format="csc")]
)
@pytest.mark.parametrize(
    "times", [{}, {"start": 0, "stop": 1}, {"start": 0.5, "stop": 2, "num": 3, "endpoint": False}]
)
def test_shapes_and_accuracy_are_scipys(B, times):
    ours = compat.expm_multiply(A, B, **times)
    assert scipy.sparse.issparse(ours) == (scipy.sparse.issparse(B) and not times)
    ours, B = (x.toarray() if scipy.sparse.issparse(x) else x for x in (ours, B))
    theirs = scipy.sparse.linalg.expm_multiply(A, B, **times)
    assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
    assert np.linalg.norm(ours - theirs) < 1e-13 * np.linalg.norm(theirs)


def test_a_large_problem_to_rounding():
    v = noise(20_000)
    assert (
        relative_error(compat.expm_multiply(30 * second_difference(20_000), v), heat(30.0, v))
        < 1e-13
    )


def test_on_device_arrays(backend):
    y = compat.expm_multiply(
        backend.asarray(second_difference(30).toarray()), backend.asarray(noise(30))
    )
    assert relative_error(backend.to_host(y), heat(1.0, noise(30))) < 1e-13


@pytest.mark.parametrize("name", [name for name in compat.__all__ if name != "expm_multiply"])
def test_scipys_solve_ivp_takes_the_same_steps(name):
    fun, jac, span, y0 = hires()
    options = {"jac": jac, "rtol": 1e-4, "atol": 1e-7}
    theirs = scipy.integrate.solve_ivp(fun, span, y0, getattr(compat, name), **options)
    ours = xpexp.solve_ivp(fun, span, y0, name.lower(), **options)
    assert np.array_equal(theirs.y, ours.y)
    assert (theirs.nfev, theirs.njev) == (ours.nfev, ours.njev)


def test_scipys_dense_output_events_and_failure():
    fun, _, exact = forced_reaction(20)
    sol = scipy.integrate.solve_ivp(
        fun,
        (0, 1),
        exact(0),
        compat.Exprb43,
        dense_output=True,
        events=lambda t, y: y[5] - exact(0.4)[5],
        rtol=1e-7,
        atol=1e-9,
    )
    assert np.allclose(sol.sol([0.2, 0.77]), exact([0.2, 0.77]), rtol=1e-5)
    assert sol.t_events[0] == pytest.approx([0.4], abs=1e-5)
    with pytest.warns(UserWarning, match="does not use lband"):
        failed = scipy.integrate.solve_ivp(
            lambda t, y: y**2, (0, 2), [1.0], compat.Exprb43, lband=1
        )
    assert not failed.success
