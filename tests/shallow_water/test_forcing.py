import sys

import numpy as np
import pytest
import scipy.integrate

import xpexp
from tests.equipment.processes import mpiexec, run
from tests.equipment.truth import ROOT, noise, relative_error
from xpexp import shallow_water as sw
from xpexp.ode.schemes import SCHEMES
from xpexp.shallow_water.equations.stencil import Stencil

DAY = 86400.0
HOUR = 3600.0


def forcings(model):
    """One of each structure: none in y, diagonal, within a node, and between nodes."""
    backend = model.backend
    xp = backend.xp
    grid = model.grid
    n = grid.size
    tide = model.state(u=2e-3 * np.cos(grid.lat), h=0.05 * np.sin(2 * grid.lon) * np.cos(grid.lat))
    rates = backend.asarray(np.tile(1 + np.cos(grid.lat), 4) / (4 * HOUR))
    area = backend.asarray(grid.area / (4 * np.pi * grid.radius**2))

    def source(t, y):
        return float(np.sin(t / (2 * HOUR))) * tide

    def relaxation(t, y):
        return rates * (model.y0 - y) + source(t, y)

    def drag(t, y):
        wind = xp.reshape(y[: 3 * n], (3, n))
        slowing = -4e-3 * xp.sqrt(xp.sum(wind**2, axis=0)) * wind / y[3 * n :]
        return xp.concat([xp.reshape(slowing, (-1,)), 0 * y[3 * n :]])

    def to_the_mean(t, y):
        h = y[3 * n :]
        return model.state(h=(float(backend.dots([(area, h)])[0]) - h) / (3 * HOUR))

    return {f.__name__: f for f in (source, relaxation, drag, to_the_mean)}


def forced(kind, level=2, **options):
    model = sw.Model.from_case("rossby_haurwitz", level, **options)
    return model.replace(forcing=forcings(model)[kind])


@pytest.fixture(scope="module", params=["source", "relaxation", "drag", "to_the_mean"])
def problem(request):
    """The truth is by SciPy, from the unforced right-hand side plus the forcing."""
    model = forced(request.param)
    free = model.replace(forcing=None)
    sol = scipy.integrate.solve_ivp(
        lambda t, y: free.rhs(t, y) + model.forcing(t, y),
        (0, DAY / 4),
        model.y0,
        "DOP853",
        rtol=1e-13,
        atol=1e-12,
    )
    return model, sol.y[:, -1]


@pytest.mark.parametrize("method", ["exprb2", "exprb42", "exprb53", "epi3", "epi4", "rk4"])
def test_each_scheme_keeps_its_order(problem, method):
    model, truth = problem
    errors = [relative_error(sw.simulate(model, 0.25, method, dt).y, truth) for dt in (3600, 900)]
    assert np.log2(errors[0] / errors[1]) / 2 > SCHEMES[method].order - 0.4


@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize("options", [{"rtol": 1e-8}, {"dt": 450, "phi": "krylov"}])
@pytest.mark.slow
def test_the_other_paths(problem, fused, options):
    model, truth = problem
    assert relative_error(sw.simulate(model.replace(fused=fused), 0.25, **options).y, truth) < 1e-7


def test_a_forcing_that_works_in_single_precision(problem):
    model, truth = problem
    rounded = model.replace(forcing=lambda t, y: model.forcing(t, y.astype("f4").astype(float)))
    assert relative_error(sw.simulate(rounded, 0.25, dt=900).y, truth) < 1e-7


def test_the_rhs_and_the_jacobian_have_the_forcing(problem):
    model, y = problem
    x = 1e-2 * noise(y.size)
    difference = (model.rhs(HOUR, y + x) - model.rhs(HOUR, y - x)) / 2
    assert relative_error(model.jacobian(HOUR, y) @ x, difference) < 1e-5
    free = model.replace(forcing=None)
    assert np.allclose(model.rhs(HOUR, y) - free.rhs(HOUR, y), model.forcing(HOUR, y))


@pytest.mark.parametrize("order", [2, 6])
@pytest.mark.parametrize("precision", ["single", "double"])
@pytest.mark.parametrize("time", [DAY, 10.0])
def test_a_level_lake_rises_as_the_closed_form_says(order, precision, time):
    """h′ = (1000 − h)/τ + q t, even where τ is far below the step."""
    grid = sw.Grid(2)
    is_depth = np.repeat([0, 0, 0, 1], grid.size)
    q = 1e-7
    model = sw.Model(
        grid, h=900, order=order, forcing=lambda t, y: is_depth * ((1000 - y) / time + q * t)
    )
    expected = 1000 + q * time * (DAY - time) + (q * time**2 - 100) * np.exp(-DAY / time)
    depth = model.fields(sw.simulate(model, precision=precision).y).h
    assert depth == pytest.approx(expected, abs=1e-3)


def test_a_forcing_of_the_wind_leaves_the_mass_to_rounding():
    run = sw.simulate(forced("drag"), precision="single")
    assert abs(run.conservation().mass) < 1e-14


@pytest.mark.parametrize("order", [2, 6])
def test_a_diagonal_is_called_for_each_step_and_not_for_each_product(order):
    model = forced("relaxation", 3, order=order)
    times = []
    counted = model.replace(forcing=lambda t, y: times.append(t) or model.forcing(t, y))
    stats = sw.simulate(counted).stats
    assert len(times) <= 6 * stats.steps < stats.matvecs


@pytest.mark.parametrize("order", [2, 6])
def test_on_every_backend(backend, order):
    days = 1 / 12
    found = sw.simulate(forced("relaxation", order=order, backend=backend), days).y
    expected = sw.simulate(forced("relaxation", order=order), days).y
    assert relative_error(backend.to_host(found), expected) < 1e-6


def test_a_backends_stencil_that_knows_no_rates_still_gets_them():
    class Earlier(Stencil):
        def advance(self, flow, *rest):
            return super().advance(flow._replace(rates=None), *rest)

    backend = xpexp.backend.Backend(np)
    backend.kernels = {"shallow_water.stencil": Earlier}
    found, expected = (sw.simulate(forced("relaxation", backend=b), 0.1) for b in (backend, None))
    assert relative_error(found.y, expected.y) < 1e-7


@pytest.mark.parametrize(("delay", "tolerance"), [(0, 1e-6), (1e-9, 0.5), (11, 0.5)])
def test_a_switch_near_the_start_of_a_step_is_not_taken_for_a_slope(delay, tolerance):
    model = sw.Model(sw.Grid(1), h=1000)
    rain = model.state(h=10 / DAY)
    wet = model.replace(forcing=lambda t, y: (t >= DAY / 2 + delay) * rain)
    assert model.fields(sw.simulate(wet).y).h == pytest.approx(1005, abs=tolerance)


@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize("start", [9000, 40_000, 71_111])
def test_adaptive_steps_do_not_pass_over_an_hour_of_rain(fused, start):
    model = sw.Model(sw.Grid(1), h=1000, fused=fused)
    rain = model.state(h=10 / HOUR)
    wet = model.replace(forcing=lambda t, y: (start < t < start + HOUR) * rain)
    assert model.fields(sw.simulate(wet, rtol=1e-6).y).h == pytest.approx(1010, abs=0.02)


def test_a_forcing_may_overwrite_its_argument_and_reuse_its_result():
    model = forced("relaxation")
    memory = np.empty_like(model.y0)

    def untidy(t, y):
        memory[:] = model.forcing(t, y)
        y[:] = np.nan
        return memory

    for fused in True, False:
        runs = (model.replace(forcing=f, fused=fused) for f in (untidy, model.forcing))
        assert np.array_equal(*(sw.simulate(m, 0.2).y for m in runs))


def test_a_layer_may_grow_far_beyond_its_start_and_resume(tmp_path):
    model = sw.Model(sw.Grid(1), h=10)
    rain = model.state(h=1e4 / DAY)
    model = model.replace(forcing=lambda t, y: rain * (t < DAY))
    sw.simulate(model, 1.5, output=tmp_path / "run.nc")
    end = sw.resume(tmp_path / "run.nc", 2, forcing=model.forcing).y
    assert model.fields(end).h == pytest.approx(10_010)


@pytest.mark.parametrize("kind", ["relaxation", "drag"])
@pytest.mark.parametrize("options", [{}, {"method": "epi4"}, {"rtol": 1e-5}])
def test_resuming_has_the_same_bits(tmp_path, kind, options):
    model = forced(kind)
    sw.simulate(model, 0.4, output=tmp_path / "run.nc", **options)
    resumed = sw.resume(tmp_path / "run.nc", 0.7, forcing=model.forcing)
    assert np.array_equal(resumed.y, sw.simulate(model, 0.7, **options).y)


def test_resuming_needs_the_same_forcing(tmp_path):
    model = forced("drag")
    path = tmp_path / "run.nc"
    assert sw.simulate(model, 0.1, output=path).to_xarray().forcing.endswith("drag")
    with pytest.raises(ValueError, match=r"drag.*forcing=\.\.\."):
        sw.resume(path, 0.2)
    with pytest.warns(UserWarning, match="differs from the one"):
        sw.resume(path, 0.2, forcing=lambda t, y: 2 * model.forcing(t, y))
    sw.simulate(model.replace(forcing=None), 0.1, output=path, overwrite=True)
    with pytest.raises(ValueError, match="with no forcing"):
        sw.resume(path, 0.2, forcing=model.forcing)


@pytest.mark.parametrize(
    ("forcing", "message"),
    [
        (np.ones(168), "function of"),
        (lambda t, y: None, "returned None"),
        (lambda t, y: y[:42], r"shape \(168,\)"),
        (lambda t, y: 1j * y, "real rates"),
        (lambda t, y: y * (np.nan if t > 9000 else 0), "forcing returned NaN"),
        (lambda t, y: 1e-6 * np.random.default_rng().normal(size=168), "two results"),
        (lambda t, y: np.repeat([0, 0, 0, -0.02], 42), "positive.*check the forcing"),
    ],
)
def test_bad_forcings(forcing, message):
    with pytest.raises(xpexp.XpexpError, match=message):
        sw.simulate(sw.Model(sw.Grid(1), h=1000, forcing=forcing))


def test_what_cannot_hold_a_forcing_says_so_or_leaves_it_out():
    model = forced("relaxation")
    with pytest.raises(ValueError, match="cannot hold a forcing"):
        model.jacobian_matrix(0, model.y0)
    balanced = sw.balance(model)
    assert balanced.forcing is model.forcing
    assert np.array_equal(balanced.y0, sw.balance(model.replace(forcing=None)).y0)
    assert sw.Model.from_case("lauter", 1, forcing=lambda t, y: y).exact(0) is None


@pytest.mark.slow
def test_over_ranks(tmp_path):
    command = *mpiexec(2), sys.executable, "-m", "tests.shallow_water.on_ranks", tmp_path
    result = run(*command, env={"PYTHONPATH": f"{ROOT}:{ROOT / 'backends'}"})
    assert (result.returncode, result.stdout) == (0, "passed\n"), result.stderr
