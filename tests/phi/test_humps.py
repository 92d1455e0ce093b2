"""Small matrices whose exponentials pass through huge entries that then cancel."""

import contextlib

import numpy as np
import pytest

import xpexp
from tests.equipment.truth import noise, relative_error, second_difference
from xpexp.linalg.hump import may_hide

#: A shift, in other coordinates. Its entries are integers, and its fourth power is zero.
NILPOTENT = np.tri(4) @ np.eye(4, k=1) @ (np.eye(4) - np.eye(4, k=-1))
START = np.array([1.0, 0, 0, 2])
TIMES = np.linspace(0.5, 1, 9)


def twice(step):
    step(START)
    return step(START)


WAYS = {
    "expmv": lambda A: xpexp.expmv(A, START),
    "phiv": lambda A: xpexp.phiv(A, [START, 1e-30 * START]).y,
    "times": lambda A: xpexp.expmv(A, START, TIMES)[-1],
    "block": lambda A: xpexp.expmv(A, np.tile(START, (5, 1)).T)[:, 0],
    "plan": lambda A: twice(xpexp.plan(A)),
    "krylov": lambda A: xpexp.expmv(A, START, method="krylov"),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("size", [10, 100, 1000, 30_000])
def test_the_result_is_right_or_refused(way, size):
    N = size * NILPOTENT
    exact = (START + N @ (START + N @ (START + N @ START / 3) / 2)) / np.e
    with contextlib.suppress(xpexp.ConvergenceError) if size > 10 else contextlib.nullcontext():
        assert relative_error(WAYS[way](N - np.eye(4)), exact) < 1e-7


@pytest.mark.parametrize("method", ["direct", "krylov"])
def test_a_rotation_in_skewed_coordinates_is_refused(method):
    """Its square is −I, and its first basis is the whole space."""
    A = np.array([[100_000.0, -27_961], [357_641, -100_000]])
    with pytest.raises(xpexp.ConvergenceError, match="out of reach"):
        xpexp.expmv(A, np.array([1.0, 0]), 3.0, method=method)


def test_a_plan_that_has_passed_on_one_vector_doubts_the_next():
    N = 1000 * NILPOTENT
    A = np.block([[N - np.eye(4), np.zeros((4, 1))], [np.zeros(4), 20.0]])
    step = xpexp.plan(A)
    for _ in range(3):
        step(np.eye(5)[4])
    with pytest.raises(xpexp.ConvergenceError):
        step(np.append(START, 0))


@pytest.mark.parametrize(
    "matrix",
    [
        second_difference(6).toarray(),
        1j * (noise(6, 6) + noise(6, 6).T),
        np.eye(6, k=1) - 0.01 * np.eye(6),
        np.array([[-3.0, -1], [2, -1.5]]).T,
    ],
)
def test_the_usual_kinds_need_no_second_solution(matrix):
    assert not may_hide(matrix, 1e4, 1e6, room=10.0)


@pytest.mark.parametrize("mass_is_stored", [True, False])
@pytest.mark.parametrize("t", [1e4, 1e8])
def test_an_insulated_rod_in_single_precision(mass_is_stored, t):
    """M⁻¹A in single precision has no zero eigenvalue, and its exponential drifts from the mean."""
    A = second_difference(6).toarray().astype("f")
    A[0, 0] = A[-1, -1] = -1
    M = 6 * np.eye(6, dtype="f") + A
    start = np.arange(1, 7, dtype="f")
    with (
        contextlib.nullcontext() if mass_is_stored else contextlib.suppress(xpexp.ConvergenceError)
    ):
        y = xpexp.expmv(A, start, t, mass=M if mass_is_stored else M.dot)
        assert np.allclose(y, 3.5, rtol=1e-4)


def test_a_saddle_point_has_no_dense_exponential_in_single_precision():
    A = -np.array([[2, 0, 1], [0, 1, 1], [1, 1, 0]], "f")
    mass = np.diag([1, 1, 0]).astype("f")
    with pytest.raises(xpexp.XpexpError, match="index 2"):
        xpexp.expmv(A, np.array([1, -1, 0], "f"), mass=mass, method="direct")
