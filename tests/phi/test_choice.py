"""The choice of a method follows from the operator's facts and the backend's costs alone."""

import copy
import dataclasses

import numpy as np
import pytest

import xpexp
from tests.equipment.truth import noise, second_difference
from xpexp.phi import Problem
from xpexp.phi.solver import Solver


def problem_on(backend, scale, size=20_000):
    operator = backend.sparse(second_difference(size), float)
    return Problem(operator, scale, [noise(size)], [1.0], 0.0, 1e-8)


def test_choosing_takes_no_product_and_changes_nothing():
    solver, problem = Solver(), problem_on(xpexp.get_backend(), 1e5)
    first = solver.choice(problem)
    assert solver.choice(problem) == first
    assert (first.method.name, problem.work.matvecs, problem.time_limit) == ("rational", 0, np.inf)


def test_a_slow_bus_keeps_the_work_on_the_device():
    backend = copy.copy(xpexp.get_backend())
    backend.costs = dataclasses.replace(backend.costs, entry=1e-5, transfer=0.1)
    assert Solver().choice(problem_on(backend, 1e5)).method.name == "chebyshev"


def test_each_solver_is_one_function():
    for name in "expmv", "phiv":
        assert getattr(xpexp.phi, name) is getattr(xpexp, name)
    for name in "solve_ivp", "propagate":
        assert getattr(xpexp.ode, name) is getattr(xpexp, name)


@pytest.mark.parametrize("size", [24, 2000, 4000, 7999])
@pytest.mark.parametrize("t", [20.0, 20j])
def test_the_work_is_alike_on_both_sides_of_a_size(size, t):
    below, above = (
        xpexp.phiv(second_difference(n).dot, [noise(n)], t).stats.matvecs for n in (size, size + 1)
    )
    assert 0.5 <= above / below <= 2


def test_outliers_call_for_a_basis_and_a_wide_bulk_for_a_series():
    def method(large):
        rates = np.append(np.linspace(-30, 0, 20_000 - large), np.linspace(-3e3, -1e3, large))
        return xpexp.phiv(lambda x: rates * x, [np.ones(20_000)]).stats.method

    assert method(1) != "chebyshev"
    assert method(400) == "chebyshev"


def test_a_short_step_of_a_symmetric_matrix_needs_no_estimate():
    result = xpexp.phiv(second_difference(3000), [noise(3000)], 0.5)
    assert result.stats.method == "chebyshev"
    assert result.stats.matvecs < 15


def test_a_series_that_grows_is_given_up_early():
    rates = 1j * np.append(np.linspace(-1, 1, 9000), 1.3)
    options = {"method": "chebyshev", "spectrum": xpexp.Ellipse(0, 0, 1.0)}
    result = xpexp.phiv(lambda x: rates * x, [np.ones(9001, complex)], 1000.0, **options)
    assert np.allclose(result.y, np.exp(1000 * rates), atol=1e-5)
    assert result.stats.matvecs < 1700
