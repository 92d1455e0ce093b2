import numpy as np
import pytest

from .actions import Action
from .exact import exact_phi_sum
from .search import outcome, problem

#: Problems on which an error estimate alone is too low, or a substep ends on an output by rounding.
HARD = [166, 362, 462, 1237, 1318, 1424, 1544, 1732, 2260, 2797, 5550, 7265, 8016]


def outcomes(seeds):
    return {seed: outcome(problem(seed)) for seed in seeds}


def check(found, refusals):
    assert {seed: said for seed, said in found.items() if said[0] == "silent miss"} == {}
    assert sum(kind == "refused" for kind, _ in found.values()) <= refusals


@pytest.mark.parametrize("first", range(0, 200, 100))
def test_a_sample(first):
    seeds = range(first, first + 100)
    check(outcomes(seed for seed in seeds if seed % 5 or seed % 25 == 0), 2)  # gradients are slow


def test_a_sample_of_batches():
    check(outcomes(range(10_000, 10_012)), 1)


def test_a_sample_of_graded_penalised_second_order_and_singular_problems():
    check(outcomes(range(100_000, 100_060)), 1)


@pytest.mark.slow
def test_a_larger_sample_of_those():
    check(outcomes(range(100_060, 100_560)), 10)


def test_operators_that_are_far_from_normal():
    check({seed: outcome(Action(seed)) for seed in HARD}, 1)


@pytest.mark.slow
@pytest.mark.parametrize("first", range(200, 800, 300))
def test_a_larger_sample(first):
    check(outcomes(range(first, first + 300)), 6)


def test_the_exact_answers():
    found = exact_phi_sum(np.diag([-1e9, -0.5]), np.array([[1.0, 1], [2, 2], [0, 3]]), 2.0)
    decayed = np.exp(-1)
    assert np.allclose(found, [2e-9, decayed + 4 * (1 - decayed) + 12 * decayed], 1e-15, 0)
