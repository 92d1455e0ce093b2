"""A forcing that jumps with the state has no tangent here. A steep, smooth one has."""

import numpy as np
import pytest

import xpexp
from xpexp import shallow_water as sw


def filling(rate):
    grid = sw.Grid(2)
    still = sw.Model(grid, u=0, v=0, h=1000 + 0 * grid.lat)
    depth = still.state(h=1 + 0 * grid.lat)
    return sw.linearise(still.replace(forcing=lambda t, y: depth * rate(y)), 0.25, dt=300), depth


def test_a_jump_is_refused():
    with pytest.raises(xpexp.DerivativeError, match="jumps as the state changes"):
        filling(lambda h: np.where(h < 1010, 1e-3, 5e-4))


def test_a_smooth_switch_has_the_ratio_of_its_rates():
    flow, depth = filling(lambda h: 7.5e-4 - 2.5e-4 * np.tanh(h - 1010))
    assert (flow @ depth)[-1] == pytest.approx(0.5, rel=1e-2)
