"""With no `jac`, a Jacobian on a few diagonals is found, and one that only seems so is not used."""

import numpy as np
import pytest
import scipy.integrate
import scipy.sparse

import xpexp
from tests.equipment.truth import noise, relative_error, second_difference

SIDE = 40
SIZE = SIDE**2
LINE = second_difference(SIDE)
PLANE = 200 * scipy.sparse.kronsum(LINE, LINE, format="csr")
START = 0.5 + noise(SIZE) / 9


def solve(fun, **options):
    options |= {"t_eval": [1], "rtol": 1e-6, "atol": 1e-8, "autonomous": True}
    sol = xpexp.solve_ivp(fun, (0, 1), START, **options)
    assert sol.success, sol.message
    return sol


def truth(fun):
    return scipy.integrate.solve_ivp(fun, (0, 1), START, "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]


def ring(t, y):
    return 400 * (np.roll(y, 1) - 2 * y + np.roll(y, -1)) + y - y**3


@pytest.mark.parametrize("fun", [lambda t, y: PLANE @ y + y - y**3, ring], ids=["plane", "ring"])
def test_a_regular_grid_takes_fewer_evaluations_than_products(fun):
    sol = solve(fun)
    assert relative_error(sol.y[:, -1], truth(fun)) < 1e-5
    assert sol.nfev < sol.nmatvec


def one_far_link(t, y):
    """No probe is likely to move this one column."""
    rates = PLANE @ y + y - y**3
    rates[3] += 500 * (y[777] - y[3])
    return rates


def links_that_come_later(t, y):
    return PLANE @ y + y - y**3 + 300 * np.maximum(y - 0.7, 0) ** 2 * (y[::-1] - y)


def weak_mean_field(t, y):
    return PLANE @ y + 3 * y * (1 - y.mean())


@pytest.mark.parametrize("fun", [one_far_link, links_that_come_later, weak_mean_field])
def test_entries_off_the_diagonals_are_not_lost(fun):
    assert relative_error(solve(fun).y[:, -1], truth(fun)) < 1e-5
