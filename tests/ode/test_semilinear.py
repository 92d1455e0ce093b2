"""y' = L y + N(t, y)."""

import numpy as np
import pytest
import scipy.fft
import scipy.integrate
import scipy.sparse

import xpexp
from tests.equipment.truth import second_difference
from xpexp.ode.schemes import REGISTRY

SCHEMES = REGISTRY["semilinear"]


def observed_order(error, counts):
    return -np.polyfit(np.log(counts), np.log([error(count) for count in counts]), 1)[0]


@pytest.mark.parametrize("name", SCHEMES)
def test_the_classical_order(name):
    """A limit cycle: the radius obeys r' = r − r³, and the angle turns by 2 + r²."""
    square = 1 / (1 + 3 * np.exp(-4.0))
    angle = 4 + np.log((np.exp(4.0) + 3) / 4) / 2
    exact, linear = np.sqrt(square) * np.exp(1j * angle), xpexp.Diagonal([1 + 2j])

    def error(count):
        sol = xpexp.solve_ivp(
            lambda t, y: (1j - 1) * abs(y) ** 2 * y,
            (0, 2),
            [0.5],
            name,
            linear=linear,
            dt=2 / count,
        )
        return abs(sol.y[0, -1] - exact)

    assert observed_order(error, [24, 48]) == pytest.approx(SCHEMES[name].order, abs=0.3)


@pytest.mark.parametrize("name", SCHEMES)
def test_the_stiff_order(name):
    """u_t = u_xx + ∫u dx + g, in sine modes, with g such that u = x (1 − x) eᵗ. ‖hL‖ is 10⁴."""
    n = 200
    x = np.arange(1, n + 1) / (n + 1)
    rates = -4 * (n + 1) ** 2 * np.sin(np.pi * x / 2) ** 2
    shape, one = (scipy.fft.dst(v, 1, norm="ortho") for v in (x * (1 - x), np.ones(n)))

    def fun(t, u):
        return one * (one @ (u - shape * np.exp(t))) / n + (1 - rates) * shape * np.exp(t)

    def error(count):
        sol = xpexp.solve_ivp(fun, (0, 1), shape, name, linear=xpexp.Diagonal(rates), dt=1 / count)
        return np.linalg.norm(sol.y[:, -1] - np.e * shape)

    assert observed_order(error, [16, 32, 64]) > SCHEMES[name].stiff_order - 0.2


@pytest.mark.parametrize("method", ["etd43", "etd65"])
def test_a_soliton_keeps_its_shape(method):
    x, k = 60 * np.arange(256) / 256 - 30, np.arange(129) * np.pi / 30

    def soliton(t):
        return np.fft.rfft(2 * 0.49 / np.cosh(0.7 * (x + 5 - 4 * 0.49 * t)) ** 2)

    sol = xpexp.solve_ivp(
        lambda t, y: -3j * k * np.fft.rfft(np.fft.irfft(y) ** 2),
        (0, 3),
        soliton(0),
        method,
        linear=xpexp.Diagonal(1j * k**3),
        t_eval=[1.234, 3],
        dense_output=True,
        atol=1e-7,
    )
    for found, t in (sol.y[:, 0], 1.234), (sol.y[:, 1], 3), (sol.sol(2.2), 2.2):
        assert np.linalg.norm(found - soliton(t)) < 1e-5 * np.linalg.norm(soliton(t))


@pytest.mark.parametrize("method", ["etd43", "etd65"])
def test_the_estimate_sees_a_forcing(method):
    sol = xpexp.solve_ivp(
        lambda t, y: [np.cos(40 * t)], (0, 20), [1.0], method, linear=[[0.0]], rtol=1e-8
    )
    assert sol.y[0, -1] == pytest.approx(1 + np.sin(800) / 40, abs=1e-6)


def follow_a_sine(rate, frequency, method, tolerance, **options):
    """A stiff mode that is forced so that y = sin(frequency t)."""

    def forcing(t, y):
        return [frequency * np.cos(frequency * t) - rate * np.sin(frequency * t)]

    options |= {"linear": xpexp.Diagonal([rate]), "rtol": tolerance, "atol": tolerance}
    return xpexp.solve_ivp(forcing, (0, 8), [0j], method, **options)


@pytest.mark.parametrize("method", ["etd43", "etd65"])
@pytest.mark.parametrize("direction", [-1, 1j, 1j - 0.1])
def test_outputs_inside_a_stiff_step(method, direction):
    rng, times = np.random.default_rng(0), np.linspace(0, 8, 81)
    for _ in range(5):
        rate, frequency = direction * 10 ** rng.uniform(3, 7), rng.uniform(0.5, 3)
        tolerance = 10 ** -rng.uniform(4, 8 if method == "etd65" else 5.5)
        sol = follow_a_sine(rate, frequency, method, tolerance, t_eval=times)
        assert abs(sol.y[0] - np.sin(frequency * times)).max() < 5 * tolerance


@pytest.mark.parametrize("method", ["etd43", "etd65"])
def test_a_mode_that_turns_whole_times_in_a_step(method):
    """There φ₁(hL) = 0, so an estimate that it weights is blind."""
    times = np.linspace(0, 8, 81)
    options = {"t_eval": times, "first_step": 0.5, "max_step": 0.5}
    sol = follow_a_sine(4000j * np.pi, 3, method, 1e-6, **options)
    assert abs(sol.y[0] - np.sin(3 * times)).max() < 5e-6


def test_dense_output_and_events_inside_a_stiff_step():
    options = {"dense_output": True, "events": lambda t, y: y[0].real - 0.5}
    sol, times = follow_a_sine(-1e6, 1, None, 1e-8, **options), np.linspace(0, 8, 200)
    assert abs(sol.sol(times)[0] - np.sin(times)).max() < 5e-8
    assert np.allclose(sol.t_events[0], np.array([1, 5, 13]) * np.pi / 6, 0, 5e-8)


@pytest.mark.parametrize("form", ["dense", "sparse", "product", "mass"])
def test_any_operator(form):
    L, y0 = 400 * second_difference(60), np.sin(np.arange(60.0))
    exact = scipy.integrate.solve_ivp(
        lambda t, y: L @ y + 5 * y - y**3, (0, 1), y0, "Radau", rtol=1e-10, atol=1e-12
    ).y[:, -1]
    M = scipy.sparse.eye_array(60) + (form == "mass") * second_difference(60) / 6
    linear = {"dense": L.toarray(), "product": L.dot}.get(form, M @ L)
    sol = xpexp.solve_ivp(
        lambda t, y: M @ (5 * y - y**3),
        (0, 1),
        y0,
        linear=linear,
        mass=M if form == "mass" else None,
    )
    assert np.abs(sol.y[:, -1] - exact).max() < 1e-5 * np.abs(exact).max()


def test_a_plane_with_repeated_rates_and_an_event(backend):
    """The diagonal broadcasts, and is long enough for each distinct rate to be evaluated once."""
    rates, xp = np.linspace(-3, 1, 140)[:, None], backend.xp

    def reaches(t, y):
        return float(backend.to_host(xp.max(y))) - 0.5

    reaches.terminal = True
    y0, linear = np.full((140, 120), 0.1), xpexp.Diagonal(rates)
    sol = xpexp.solve_ivp(
        lambda t, y: -y * y, (0, 9), y0, linear=linear, events=reaches, backend=backend
    )
    assert sol.t[-1] == pytest.approx(np.log(9), rel=1e-5)
    assert sol.y.shape == (140, 120, len(sol.t))
    exact = rates * 9.0**rates / (10 * rates + 9.0**rates - 1)
    assert np.allclose(backend.to_host(sol.y)[..., -1], exact, rtol=1e-5)


def test_a_blow_up_is_reported():
    sol = xpexp.solve_ivp(lambda t, y: y * y, (0, 2), [2.0], linear=[[-1.0]])
    assert not sol.success
    assert "singular" in sol.message
    assert sol.t[-1] == pytest.approx(np.log(2), rel=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "exprb43"}, "without linear="),
        ({"method": "etdrk4"}, "needs a fixed dt"),
        ({"jac": np.eye(2)}, "leave out jac"),
        ({"linear": xpexp.Diagonal(np.ones(3))}, "shape"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        xpexp.solve_ivp(lambda t, y: y, (0, 1), [1.0, 2], **{"linear": np.eye(2)} | options)


@pytest.mark.parametrize(
    ("claim", "message"), [({"order": 5}, "order 5"), ({"order": 4, "stiff_order": 4}, "ψ_3")]
)
def test_a_tableau_checks_its_claims(claim, message):
    known = SCHEMES["krogstad"]
    with pytest.raises(ValueError, match=message):
        xpexp.SemilinearTableau(
            "mine", nodes=known.nodes, stages=known.stages, weights=known.weights, **claim
        )
