"""The safeguards of many outputs and of a model's switches, each beside a problem that needs it."""

import numpy as np
import pytest
import scipy.sparse

import xpexp
from tests.equipment.truth import heat, noise, relative_error, second_difference
from tests.shallow_water.test_switches import filling
from tests.thresholds import test_thresholds as table


def windows_of_a_decaying_solution():
    """Each window's error stays while the solution falls, and a miss means a second solution."""
    A = 1j * second_difference(6000) - 0.02 * scipy.sparse.eye_array(6000)
    times = np.linspace(1, 300, 600)
    v = noise(6000)
    y = xpexp.expmv(A.tocsr(), v, times, method="chebyshev")
    some = times[::100]
    assert relative_error(y[::100], np.exp(-0.02 * some[:, None]) * heat(1j * some, v)) < 1e-7


def times_that_are_nearly_equally_spaced():
    times = np.linspace(1, 2, 20)
    times[7] += 1e-9
    y = xpexp.expmv(np.array([[0, -1e4], [1e4, 0]]), [1.0, 0], times)
    assert np.allclose(y[:, 0], np.cos(1e4 * times), rtol=0, atol=1e-8)


def a_steep_switch():
    flow, depth = filling(lambda h: 7.5e-4 - 2.5e-4 * np.tanh(200 * (h - 1010)))
    assert np.isfinite(flow @ depth).all()


def a_forcing_with_rounding():
    """It is constant but for its last bits, which change with the state."""
    flow, depth = filling(lambda h: 1e-3 + 1e-18 * np.floor(h / 7))
    assert (flow @ depth)[-1] == pytest.approx(1, rel=1e-3)


ROWS = [
    table.Row(
        table.CHEBYSHEV + "windows._WINDOWS_FRACTION", 0.999, windows_of_a_decaying_solution, 1.3
    ),
    table.Row("linalg.trajectory._SPACING_UNITS", 1e9, times_that_are_nearly_equally_spaced),
    table.Row("shallow_water.switches._BISECTIONS", 4, a_steep_switch),
    table.Row("shallow_water.switches._ROUNDING", 0.0, a_forcing_with_rounding),
]


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row.constant)
def test_a_problem_needs_it(row, monkeypatch, request):
    table.test_a_problem_needs_it(row, monkeypatch, request)
