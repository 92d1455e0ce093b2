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
