import dataclasses

import numpy as np
import pytest

import xpexp
from tests.ode.problems import forced_reaction
from xpexp.ode.schemes import SCHEMES, is_adaptive

FUN, JAC, EXACT = forced_reaction()
EXPONENTIAL = [name for name in SCHEMES if name != "rk4"]
TIGHT = {"steps": (16, 32), "rtol": 1e-12, "atol": 1e-14}


def observed_order(method, steps=(12, 24), end=1.0, t_eval=None, **options):
    errors = []
    for count in steps:
        sol = xpexp.solve_ivp(
            FUN, (0, end), EXACT(0), method, t_eval or [end], dt=1 / count, jac=JAC, **options
        )
        errors.append(np.abs(sol.y - EXACT(sol.t)).max())
    return np.log2(errors[0] / errors[1])


@pytest.mark.parametrize("phi", ["auto", "krylov"])
@pytest.mark.parametrize("method", EXPONENTIAL)
def test_order_on_a_stiff_problem_that_depends_on_t(method, phi):
    assert observed_order(method, phi=phi, **TIGHT) == pytest.approx(
        SCHEMES[method].order, abs=0.45
    )


@pytest.mark.parametrize("method", ["exprb2", "epi3", "exprb42", "pexprb43", "exprb53"])
def test_order_with_phipm(method):
    fun, jac, exact = forced_reaction(12)
    errors = [
        np.abs(
            xpexp.solve_ivp(fun, (0, 1), exact(0), method, dt=dt, jac=jac, phi="phipm").y[:, -1]
            - exact(1)
        ).max()
        for dt in (1 / 16, 1 / 32)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(SCHEMES[method].order, abs=0.45)


@pytest.mark.parametrize("method", [name for name, s in SCHEMES.items() if is_adaptive(s)])
def test_order_of_the_embedded_solution(method):
    scheme = SCHEMES[method]
    lower = dataclasses.replace(
        scheme, weights=scheme.embedded, order=scheme.embedded_order, embedded=None
    )
    assert observed_order(lower, (32, 64)) == pytest.approx(scheme.embedded_order, abs=0.45)


@pytest.mark.parametrize("method", ["epi3", "epi4", "epi5", "epi6", "exprb43"])
def test_a_short_last_step_keeps_the_order(method):
    assert observed_order(method, end=0.99, **TIGHT) > SCHEMES[method].order - 0.7


@pytest.mark.parametrize("method", ["epi5", "exprb43", "exprb54", "exprb54c"])
def test_dense_output_keeps_the_order_when_stiff(method):
    times = np.linspace(0.5, 1, 78).tolist()
    assert observed_order(method, t_eval=times, **TIGHT) > SCHEMES[method].order - 0.7


def test_rk4():
    errors = []
    for dt in (0.1, 0.05):
        sol = xpexp.solve_ivp(lambda t, y: y * np.cos(t), (0, 2), [1.0], "rk4", [0.73, 2], dt=dt)
        errors.append(np.abs(sol.y[0] - np.exp(np.sin(sol.t))).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.4)
    assert sol.njev == 0


def test_a_tableau_of_ones_own():
    a, b = 0.4, 0.8
    weights = {
        3: [2 * b / (a**2 * (b - a)), 2 * a / (b**2 * (a - b))],
        4: [-6 / (a**2 * (b - a)), -6 / (b**2 * (a - b))],
    }
    assert observed_order(xpexp.Tableau("mine", 4, [a, b], weights)) == pytest.approx(4, abs=0.45)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"stages": [{}, {(3, 0.5): [27 / 25], 3: [725 / 125]}]}, "order 5 condition"),
        ({"weights": {3: [18, -3], 4: [-60, 500 / 27]}}, "order 3 condition"),
        ({"embedded_order": 4}, "embedded weights"),
        ({"nodes": [0.5, 1.5]}, "nodes"),
        ({"stages": [{3: [1]}, {}]}, "earlier stages"),
        ({"order": 6}, "up to order 5"),
    ],
)
def test_a_wrong_tableau_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        dataclasses.replace(SCHEMES["exprb53"], **change)
