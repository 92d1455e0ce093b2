"""The short cut for tiny NumPy matrices gives what the general path gives, or leaves it to that."""

import numpy as np
import pytest
import scipy.linalg

import xpexp
from tests.equipment.truth import noise, relative_error
from xpexp.phi.tiny import tiny_action

A = noise(5, 5) - 2 * np.eye(5)
V = noise(5)
pytestmark = pytest.mark.host_only


@pytest.mark.parametrize("seed", range(40))
def test_it_agrees_with_the_general_path(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(1, 25))
    matrix = noise(size, size, seed=seed, dtype=complex if seed % 3 == 0 else float)
    v = 10.0 ** rng.integers(-200, 200) * noise(size, dtype=complex if seed % 5 == 0 else float)
    t = [0.3, -2, 1j, np.float64(0)][seed % 4]
    matrix = (matrix.T if seed % 2 else matrix) / size**0.5

    y = tiny_action(matrix, v, t, {"rtol": 1e-7})
    general = xpexp.phiv(matrix, [v], t).y
    assert y.dtype == general.dtype
    assert relative_error(y, general) < 1e-12
    assert relative_error(y, scipy.linalg.expm(t * matrix) @ v) < 1e-11


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        ((A * np.nan, V), {}, "NaN or Inf"),
        ((A, V * np.inf), {"atol": 1.0}, "NaN or Inf"),
        ((A, V, np.inf), {}, "NaN or Inf"),
        ((A, V, 10**400), {}, "a number"),
        ((A, V, -1e4), {}, "overflows"),
        ((A, V), {"rtol": 1e-17}, "out of reach"),
        ((A, V), {"rtol": -1.0, "atol": 1e9}, "rtol"),
        ((A, V), {"atol": np.inf}, "atol"),
        ((A, V), {"method": "none"}, "unknown"),
        ((A[:4], V), {}, "square"),
    ],
)
def test_faults_are_still_named(arguments, options, words):
    with pytest.raises(xpexp.XpexpError, match=words):
        xpexp.expmv(*arguments, **options)


def test_a_result_that_rounding_swamps_is_not_vouched_for():
    """The vector is the fast mode, and rounding gives it a part in the slow one."""
    turn = np.array([[0.6, -0.8], [0.8, 0.6]])
    assert tiny_action(turn @ np.diag([-40.0, 0]) @ turn.T, turn[:, 0].copy(), 1.0, {}) is None


def test_a_result_that_underflows_on_the_way():
    y = xpexp.expmv(np.array([[-800.0, 1], [0, -800]]), np.array([0, 1e300]))
    assert y == pytest.approx(np.exp(300 * np.log(10) - 800), rel=1e-7)


def test_single_precision_stays_single():
    assert xpexp.expmv(A.astype("f"), V.astype("f")).dtype == np.float32
