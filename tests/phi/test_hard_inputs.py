"""Inputs on which codes for φ functions are known to fail, by every general method.

Each case is a function that returns its arguments and the answer, which comes from a closed form
where there is one.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import scipy.special
import scipy.stats

import xpexp
from tests.equipment.truth import heat, noise, phi_sum, relative_error, second_difference

ROD = second_difference(48)
ROUGH = noise(48)


class Case(NamedTuple):
    A: Any
    vectors: list
    t: Any
    expected: np.ndarray


def by_dense_exponential(A, vectors, t):
    return Case(A, vectors, t, phi_sum(A, vectors, t))


def no_time_has_passed():
    return Case(ROD, [ROUGH, 2 * ROUGH], 0.0, ROUGH)


def nothing_to_move():
    return Case(ROD, [np.zeros(48), None], 5.0, np.zeros(48))


def free_fall():
    """With A = 0 the sum is a Taylor polynomial."""
    vectors = [ROUGH, ROUGH[::-1], np.ones(48)]
    expected = ROUGH + 3 * ROUGH[::-1] + 4.5
    return Case(scipy.sparse.csr_array((48, 48)), vectors, 3.0, expected)


def one_unknown():
    return Case(np.array([[-2.0]]), [np.zeros(1), np.ones(1)], 0.5, -np.expm1([-1.0]) / 2)


def a_basis_that_ends_after_two_vectors():
    """A reflection P has exp(tP) = cosh t + P sinh t."""
    return Case(np.eye(48)[::-1], [ROUGH], 2.0, math.cosh(2) * ROUGH + math.sinh(2) * ROUGH[::-1])


def an_eigenvector():
    mode = np.sin(np.pi * np.arange(1, 49) / 49)
    return Case(ROD, [mode], 300.0, heat(300.0, mode))


def a_steady_state_under_forcing():
    """The vector that the substeps would expand is zero, and later outputs must still be right."""
    return Case(ROD, [ROUGH, -(ROD @ ROUGH)], [0.5, 4.0, 9.0], np.tile(ROUGH, (3, 1)))


def rates_in_tiny_units():
    return Case(1e-20 * ROD, [ROUGH], 7e20, heat(7.0, ROUGH))


def rates_in_huge_units():
    return Case(1e20 * ROD, [ROUGH], 7e-20, heat(7.0, ROUGH))


def a_vector_whose_square_overflows():
    return Case(ROD, [1e180 * ROUGH], 2.0, 1e180 * heat(2.0, ROUGH))


def a_vector_whose_square_underflows():
    return Case(ROD, [1e-180 * ROUGH], 2.0, 1e-180 * heat(2.0, ROUGH))


def times_in_no_order():
    times = np.array([6, -0.25, 0, 1.5, 6, -1])
    return Case(ROD, [ROUGH], times, heat(times, ROUGH))


def hundreds_of_times():
    times = np.geomspace(1e-3, 40, 300)
    return Case(ROD, [ROUGH], times, heat(times, ROUGH))


def times_off_the_real_axis():
    times = np.array([0.5 + 8j, -30j, 2])
    return Case(ROD, [ROUGH], times, heat(times, ROUGH))


def an_operator_with_a_product_alone():
    A = scipy.sparse.linalg.LinearOperator(ROD.shape, matvec=ROD.dot, dtype=float)
    return Case(A, [ROUGH], 4.0, heat(4.0, ROUGH))


def a_high_order_where_its_formula_cancels():
    rates = -np.geomspace(1e-15, 1e-2, 30)
    series = sum(rates**j / math.factorial(j + 5) for j in range(8))
    return Case(np.diag(rates), [*[None] * 5, np.ones(30)], 1.0, series)


def forcing_over_many_substeps():
    """A wrong power of t at a restart shows only with two forcing vectors or more."""
    drift = scipy.sparse.diags_array([1.0, -1.0], offsets=[-1, 1], shape=(150, 150))
    A = 900 * second_difference(150) + 100 * drift
    return by_dense_exponential(A.tocsr(), list(noise(3, 150)), [0.3, 1.7, 2.0])


def forcing_backwards():
    return by_dense_exponential(-3 * ROD, list(noise(4, 48)), -1.5)


def one_jordan_block():
    """Births at a constant rate, which give Poisson's distribution."""
    A = scipy.sparse.diags_array([1.0, -1.0], offsets=[-1, 0], shape=(400, 400), format="csr")
    return Case(A, [np.eye(400)[0]], 150.0, scipy.stats.poisson.pmf(np.arange(400), 150))


def a_wave_front_on_a_lattice():
    """A particle that hops from one site has Bessel functions as its amplitudes."""
    A = scipy.sparse.diags_array([0.5, -0.5], offsets=[-1, 1], shape=(1001, 1001), format="csr")
    return Case(A, [np.eye(1001)[500]], 350.0, scipy.special.jv(np.arange(-500, 501), 350.0))


def a_growing_pattern():
    """The Brusselator's Jacobian past Turing's instability, where a short recurrence fails."""
    size = 1200
    reaction = np.array([[4.4, 4.0], [-5.4, -4.0]])
    spreading = np.diag([2.0, 16.0])
    identity = scipy.sparse.eye_array(size)
    A = scipy.sparse.kron(reaction, identity) + scipy.sparse.kron(
        spreading, second_difference(size)
    )
    v = noise(2, size)
    rates = -4 * np.sin(np.pi * np.arange(1, size + 1) / (2 * size + 2)) ** 2
    flows = scipy.linalg.expm(4 * (reaction + rates[:, None, None] * spreading))
    modes = np.einsum("kij,jk->ik", flows, scipy.fft.dst(v, 1))
    return Case(A.tocsr(), [v.ravel()], 4.0, scipy.fft.idst(modes, 1).ravel())


def an_economy_with_a_few_hubs():
    """Rows of very different lengths, and a spectrum with outliers."""
    rng = np.random.default_rng(0)
    weights = 1 / np.arange(1, 501)
    links = rng.random((500, 500)) < 12 * np.sqrt(np.outer(weights, weights))
    A = scipy.sparse.csr_array(links * rng.normal(0, 0.3, links.shape))
    return by_dense_exponential(A, [np.ones(500)], 6.0)


CASES = [
    no_time_has_passed,
    nothing_to_move,
    free_fall,
    one_unknown,
    a_basis_that_ends_after_two_vectors,
    an_eigenvector,
    a_steady_state_under_forcing,
    rates_in_tiny_units,
    rates_in_huge_units,
    a_vector_whose_square_overflows,
    a_vector_whose_square_underflows,
    times_in_no_order,
    hundreds_of_times,
    times_off_the_real_axis,
    an_operator_with_a_product_alone,
    a_high_order_where_its_formula_cancels,
    forcing_over_many_substeps,
    forcing_backwards,
    one_jordan_block,
    a_wave_front_on_a_lattice,
    a_growing_pattern,
    an_economy_with_a_few_hubs,
]


@pytest.mark.parametrize("make", CASES)
def test_every_method_gives_the_answer(make):
    case = make()
    for method in "auto", "krylov", "chebyshev", "phipm":
        y = xpexp.phiv(case.A, case.vectors, case.t, method=method).y
        assert y.shape == case.expected.shape
        assert np.array_equal(y, case.expected) or relative_error(y, case.expected) < 1e-7, method
