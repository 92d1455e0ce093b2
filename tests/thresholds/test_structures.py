"""The safeguards for finite elements, waves and decay matrices, each switched off in turn."""

import functools
from math import inf

import numpy as np
import pytest
import scipy.sparse

import xpexp
from tests.equipment.models import Cube, burnup, first_order, line
from tests.equipment.truth import noise, relative_error, second_difference
from tests.ode import test_constraints as constraints
from tests.phi import test_elements as elements
from tests.phi import test_graded as graded
from tests.phi import test_waves as waves
from tests.thresholds import test_thresholds
from tests.thresholds.test_thresholds import NEVER, Row
from xpexp.phi.methods import cosine
from xpexp.phi.methods.resolvent import series

on = functools.partial
cube = functools.cache(lambda: Cube(12))


def method_is(name, A, v, t=1.0, **options):
    assert xpexp.phiv(A, [v], t, **options).stats.method == name


def uniformly_stiff():
    method_is("rational", second_difference(2000), noise(2000), 1e7)


def mildly_graded(norm, rtol, name):
    rates = np.geomspace(1e-3, norm / 2, 3000)
    A = scipy.sparse.diags_array([-rates, rates[:-1]], offsets=[0, -1])
    assert (xpexp.phiv(A, [np.ones(3000)], rtol=rtol).stats.method == "resolvent") == name


def short_chain():
    A, fuel = burnup(100)
    method_is("direct", A, fuel + 1, 1e8)


def stiff_cycles():
    """No cheap proof bounds its frequencies well, and the rational method can do without."""
    rng = np.random.default_rng(0)
    rates = [2.0 ** rng.integers(-6, 27, 200 - abs(k)) for k in (-1, 1, 3)]
    Q = scipy.sparse.diags_array(rates, offsets=[-1, 1, 3])
    Q = scipy.sparse.block_diag([Q - scipy.sparse.diags_array(Q.sum(axis=0))] * 5)
    xpexp.expmv(Q, np.ones(1000))


def narrow_chain():
    rates = np.geomspace(1e-2, 1e7, 128)
    A = scipy.sparse.diags_array([-rates, rates[1:]], offsets=[0, 1])
    method_is("direct", A, np.ones(128))


def fast_turn():
    A = graded.beside_a_fast_rate(np.array([[0, 500.0], [-500, 0]]))
    y = xpexp.expmv(A, np.append([1e-4, 0], np.ones(200)), method="resolvent")
    assert np.isclose(y[0], 1e-4 * np.cos(500), 0, 1e-6)


def long_ring():
    """Its slowest wave turns by 6,000 radians, which the terms of a series hardly show."""
    shift = scipy.sparse.eye_array(2000, k=-1) + scipy.sparse.eye_array(2000, k=1999)
    A = graded.beside_a_fast_rate(2e6 * (shift - scipy.sparse.eye_array(2000)))
    with pytest.raises(xpexp.ConvergenceError, match="oscillate"):
        xpexp.expmv(A, np.eye(1, 2200)[0], method="resolvent")


def long_decay():
    A = graded.beside_a_fast_rate([[0.0]]) - 60 * scipy.sparse.eye_array(201)
    xpexp.expmv(A, np.ones(201), method="resolvent")


def slow_damped_wave():
    K, u = -1e6 * second_difference(400), np.exp(-(np.linspace(-9, 9, 400) ** 2))
    xpexp.expmv(first_order(K, 1e-7 * K), np.append(u, 0 * u), 0.1, rtol=1e-6)


def long_burnup():
    A, fuel = burnup(300)
    xpexp.expmv(A, fuel, 3e9)


def cooling_with_walls():
    K, M = line(400)
    free = scipy.sparse.diags_array(1.0 * (np.arange(400) > 0))
    A = -free @ K - scipy.sparse.eye_array(400) + free
    method_is("resolvent", A, free @ np.ones(400), 0.1, mass=free @ M)


def refined_pair():
    A = np.array([[-(2.0**44), 2.0**44], [2.0**44, -(2.0**44) - 1]])
    if np.finfo(np.longdouble).nmant < 63:
        pytest.skip("long double is no wider than double here")
    y = xpexp.expmv(A, [1.0, 0], 1.1, method="resolvent", rtol=1e-4)
    assert relative_error(y, np.full(2, np.exp(-0.55) / 2)) < 1e-4


def iteration(is_symmetric):
    elements.test_an_iteration_bounds_its_error(xpexp.get_backend(), is_symmetric, 1e-2)


def loose_mass():
    y = xpexp.expmv(-cube().K, noise(12**3), 0.01, mass=cube().M, rtol=1e-6, method="krylov")
    assert relative_error(y, cube().heat(noise(12**3), np.zeros(12**3), 0.01)) < 1e-5


def buckling():
    K = -second_difference(300).tolil()
    K[5, 5] = -1
    with pytest.raises(xpexp.ConvergenceError, match="modes that grow"):
        xpexp.expmv(first_order(K.tocsr()), noise(600), 60.0, method="cosine")


def nearly_consistent(miss, rtol):
    xpexp.expmv(np.array([[-1.0, 0], [2, -1]]), [1, 2 + miss], mass=np.diag([1.0, 0]), rtol=rtol)


def dependent_to_rounding():
    M = noise(9, 7) @ noise(7, 9, seed=1)
    with pytest.raises(ValueError, match="inconsistent"):
        xpexp.expmv(-np.eye(9), np.ones(9), mass=M)


def robertson():
    options = {"mass": np.diag([1, 1, 0]), "rtol": 1e-4, "atol": 1e-22}
    assert xpexp.solve_ivp(constraints.robertson, (0, 1e-3), [1, 0, 0], **options).success


def rough_constraint():
    """Its rounding is that of a large term that cancels, and so shows in no derivative."""

    def fun(t, y):
        return [-y[1], (1e4 + y[1]) - 1e4 - y[0]]

    assert xpexp.solve_ivp(fun, (0, 1), [1, 1], mass=np.diag([1, 0]), rtol=1e-4).success


RESOLVENT = "phi.methods.resolvent."
MANIFOLD = "ode.constrained.manifold."
ROWS = [
    Row(RESOLVENT + "method._SPREAD", 0, uniformly_stiff),
    Row(RESOLVENT + "method._LEAST_NORM", 0, on(mildly_graded, 1e4, 1e-11, False)),
    Row(RESOLVENT + "method._FLOOR_FRACTION", 0, on(mildly_graded, 1e7, 1e-4, False)),
    Row(RESOLVENT + "method._STIFF_NORM", inf, cooling_with_walls),
    Row(RESOLVENT + "method._DENSE_SIZE", 0, short_chain),
    Row(RESOLVENT + "method._VISIBLE", 1e9, fast_turn, 1.3),
    Row(RESOLVENT + "method._DECAYED", -1e7, long_ring),
    Row(RESOLVENT + "method._GROWN", inf, graded.test_a_long_chain_of_equal_rates, 2),
    Row(
        RESOLVENT + "method._MOST_SUBSTEPS",
        NEVER,
        graded.test_an_oscillation_that_is_too_fast_is_refused,
    ),
    Row(RESOLVENT + "method._FEW_SUBSTEPS", NEVER, stiff_cycles, 2),
    Row(RESOLVENT + "method._LIFETIMES", 500, long_decay),
    Row(RESOLVENT + "system._MOST_REFINEMENTS", 0, refined_pair),
    Row("phi.methods.rational.method._GRADED_FACTOR", 1, narrow_chain),
    Row(
        "phi.methods.cosine._ENLARGEMENTS",
        (0.9,),
        on(waves.test_a_steel_rod_in_si_units, "identity"),
    ),
    Row("phi.methods.cosine._LONGEST", inf, waves.test_a_very_long_time_takes_several_series),
    Row("phi.methods.cosine._MOST_GROWTH", inf, buckling),
    Row("phi.methods.cosine._MASS_FRACTION", 1e9, waves.test_a_solid_vibrates_with_no_factors, 1.5),
    Row("phi.reformulation._MASS_FRACTION", 1e6, loose_mass, 1.5),
    Row("phi.reformulation._BALANCED_FRACTION", 1.0, slow_damped_wave, 1.2),
    Row("linalg.balance._LEAST_GAIN", inf, on(waves.test_a_damped_rod_is_balanced, True)),
    Row("linalg.oscillation._WIDENINGS", (1,), long_burnup, 1.5),
    Row("linalg.iterative._HIDDEN", 1e9, on(iteration, True)),
    Row("linalg.iterative._UNSYMMETRIC_MARGIN", 0.01, on(iteration, False)),
    Row("linalg.mass._SINGULAR", inf, dependent_to_rounding),
    Row("linalg.descriptor._CONSISTENT", 0, on(nearly_consistent, 5e-8, 1e-8)),
    Row("linalg.descriptor._ROUNDING_UNITS", 0, on(nearly_consistent, 1e-13, 1e-15)),
    Row("linalg.constraints._RANK_ROUNDING", 0, dependent_to_rounding),
    Row(MANIFOLD + "_CONSISTENT", inf, constraints.test_what_cannot_be_solved_is_named),
    Row(
        MANIFOLD + "_MOST_TROUBLES",
        NEVER,
        constraints.test_a_run_does_not_creep_towards_a_point_where_two_branches_meet,
    ),
    Row(MANIFOLD + "_STALLED_FRACTION", 0, rough_constraint, 2),
    Row("ode.constrained.equation._SIGNIFICANT", inf, robertson),
]


def forget_coefficients():
    for cached in series.rule, series.truncation, cosine._tables:
        cached.cache_clear()


def marked(row):
    """Without these, a problem runs on until it is cut off."""
    is_slow = row.constant.endswith(("_MOST_TROUBLES", "_LEAST_GAIN", "_SUBSTEPS", "_GROWN"))
    return pytest.param(row, id=row.constant, marks=[pytest.mark.slow] if is_slow else [])


@pytest.mark.parametrize("row", [*map(marked, ROWS)])
def test_a_problem_needs_it(row, monkeypatch, request):
    request.addfinalizer(forget_coefficients)
    test_thresholds.test_a_problem_needs_it(row, monkeypatch, request)
