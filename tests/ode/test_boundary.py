"""The caller's functions: what they share, what they raise, and how much work their size costs."""

import math
import traceback

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import xpexp
from tests.ode.problems import robertson
from tests.thresholds.problems import copies_of_robertson, line

Y0 = np.array([1.0, 2, 3])


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, aslinearoperator])
def test_fun_and_jac_fill_one_matrix(form):
    matrix = np.eye(3) if form is not scipy.sparse.csr_array else form(np.eye(3))
    entries = matrix.reshape(-1)[::4] if isinstance(matrix, np.ndarray) else matrix.data

    def fun(t, y):
        entries[:] = -(y**2)
        return matrix @ y

    def jac(t, y):
        entries[:] = -3 * y**2
        return form(matrix) if form is aslinearoperator else matrix

    sol = xpexp.solve_ivp(fun, (0, 1), Y0, jac=jac, dt=0.01)
    assert np.allclose(sol.y[:, -1], Y0 / np.sqrt(1 + 2 * Y0**2), 1e-5, 0)


def test_a_product_over_an_array_that_is_refilled():
    matrix = np.zeros((3, 3))

    def A(t):
        np.fill_diagonal(matrix, -Y0 * max(t - 1, 0) ** 3)  # it is constant at first
        return aslinearoperator(matrix)

    sol = xpexp.propagate(A, (0, 2), Y0, breaks=[1])
    assert np.allclose(sol.y[:, -1], Y0 * np.exp(-Y0 / 4), 1e-6, 0)


def test_a_callable_with_methods_of_its_own():
    class Model:
        def __call__(self, t, y):
            return -(y**3)

        def linearise(self):
            raise AssertionError

    assert np.allclose(xpexp.solve_ivp(Model(), (0, 1), Y0).y[:, -1], Y0 / np.sqrt(1 + 2 * Y0**2))


class Unphysical(RuntimeError):
    pass


def positive(rate, refused):
    def fun(t, y):
        if y.min() < 0:
            refused.append(t)
            raise Unphysical
        return rate(y)

    return fun


@pytest.mark.parametrize("size", [1, 40])
def test_an_exception_at_a_trial_state_shortens_the_step(size):
    refused = []
    fun = positive(lambda y: -y / (0.1 + y), refused)
    end = 0.99 + 0.1 * math.log(100)  # where y = 0.01
    sol = xpexp.solve_ivp(fun, (0, end), np.ones(size), first_step=end)
    assert refused
    assert np.allclose(sol.y[:, -1], 0.01, 1e-4)


@pytest.mark.parametrize("options", [{}, {"dt": 0.3}, {"linear": [[0.0]]}])
def test_an_exception_on_the_solution_is_the_callers_own(options):
    refused = []
    with pytest.raises(Unphysical) as caught:
        xpexp.solve_ivp(positive(lambda y: -1 + 0 * y, refused), (0, 2), [1.0], **options)
    assert traceback.extract_tb(caught.tb)[-1].name == "fun"
    assert refused[-1] == pytest.approx(1, abs=options.get("dt", 1e-5))


def test_a_mistake_in_fun_is_raised_at_once():
    calls = []

    def fun(t, y):
        calls.append(t)
        return -y if len(calls) < 9 else y.missing

    with pytest.raises(AttributeError):
        xpexp.solve_ivp(fun, (0, 1), [1.0])
    assert len(calls) == 9


def test_a_fun_in_lower_precision():
    with pytest.warns(xpexp.AccuracyWarning, match="lower precision"):
        sol = xpexp.solve_ivp(lambda t, y: -y.astype("f4"), (0, 1), [1.0], rtol=1e-10)
    assert sol.y[0, -1] == pytest.approx(math.exp(-1), rel=1e-5)


def test_an_input_that_comes_on_late_is_no_blow_up():
    """The state decays below atol, and the input then drives it far the other way."""

    def fun(t, y):
        return -y - 1e3 * max(t - 500, 0) * (2 + math.sin(40 * t))

    assert xpexp.solve_ivp(fun, (0, 503), [1.0], breaks=[500]).success


@pytest.mark.parametrize(
    ("work", "below", "above"),
    [
        (copies_of_robertson, 8, 9),
        (copies_of_robertson, 33, 34),
        (copies_of_robertson, 666, 667),
        (line, 24, 25),
        (lambda size: line(size, shuffled=True), 100, 101),
    ],
)
def test_the_work_is_alike_on_both_sides_of_a_size(work, below, above):
    assert 0.5 <= work(above) / work(below) <= 2


def test_an_affine_function_from_jac():
    with pytest.raises(ValueError, match="the result of jac is not linear"):
        xpexp.solve_ivp(lambda t, y: 1 - y, (0, 1), np.zeros(40), jac=lambda t, y: lambda v: 1 - v)


@pytest.mark.parametrize("end", [1e19, 1e20])
def test_kinetics_that_an_error_below_atol_derails(end):
    """Whether it happens depends on rounding. If it does, the message has to say so."""
    sol = xpexp.solve_ivp(robertson()[0], (0, end), [1.0, 0, 0])
    if sol.success:
        assert np.allclose(sol.y[:, -1], [0, 0, 1], atol=1e-6)
    else:
        assert "changed its sign" in sol.message
