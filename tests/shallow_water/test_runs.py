import numpy as np
import pytest

import xpexp
from tests.equipment import spectral
from xpexp import shallow_water as sw
from xpexp.ode.schemes import SCHEMES


def test_lauter_converges_at_second_order():
    errors = []
    for level in (4, 5, 6):
        model = sw.Model.from_case("lauter", level)
        run = sw.simulate(model, days=1)
        errors.append(model.error_norms(run.y, model.exact(run.t)).linf)
        assert abs(run.conservation().mass) < 1e-12
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx([2, 2], abs=0.1)
    assert errors[-1] < 6e-5


def test_steady_flow_stays():
    model = sw.Model.from_case("williamson2", 4)
    assert model.error_norms(sw.simulate(model, days=2).y, model.y0).linf < 1e-3


@pytest.mark.parametrize(
    ("case", "expected"), [("rossby_haurwitz", 1.7e-4), ("mountain", 1.4e-4), ("galewsky", 2.4e-4)]
)
def test_against_a_spectral_model(case, expected):
    model = sw.Model.from_case(case, 6)
    truth, area = spectral.surface_height(case, 1, model.grid.lon, model.grid.lat), model.grid.area
    miss = model.fields(sw.simulate(model, days=1).y).surface_height - truth
    error = np.sqrt(area @ miss**2 / (area @ truth**2))
    print(f"{case}: {error:.2e}")
    assert error < 1.5 * expected


def test_the_headline_job_is_accurate():
    model = sw.Model.from_case("rossby_haurwitz", 6)
    run = sw.simulate(model, 1, "exprb42", 2880)
    assert (
        model.error_norms(run.y, sw.simulate(model, 1, "exprb53", 900, precision="double").y).linf
        < 1.8e-6
    )
    assert run.stats.single_precision_steps == run.stats.steps == 30
    assert run.stats.matvecs < 1150


@pytest.fixture(scope="module")
def wave():
    model = sw.Model.from_case("rossby_haurwitz", 3)
    sol = xpexp.solve_ivp(model.rhs, (0, 43200), model.y0, "rk4", [43200], dt=30, autonomous=True)
    return model, sol.y[:, 0]


@pytest.mark.parametrize("method", SCHEMES)
def test_each_scheme_shows_its_order_on_the_default_path(wave, method):
    model, truth = wave
    errors = [
        model.error_norms(sw.simulate(model, 0.5, method, dt).y, truth).l2 for dt in (1800, 900)
    ]
    assert np.log2(errors[0] / errors[1]) > SCHEMES[method].order - 0.5


@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize("phi", ["auto", "krylov", "phipm"])
def test_the_paths_agree_and_conserve_mass_unaided(wave, fused, phi):
    model = sw.Model.from_case("rossby_haurwitz", 3, fused=fused)
    run = sw.simulate(model, 0.5, "exprb53", 1800, phi, precision="double")
    assert model.error_norms(run.y, wave[1]).linf < 2e-8
    assert abs(run.conservation().mass) < 1e-14


@pytest.mark.parametrize("fused", [True, False])
def test_a_tolerance_in_place_of_a_step(wave, fused):
    model = sw.Model.from_case("rossby_haurwitz", 3, fused=fused)
    for rtol in (1e-4, 1e-6, 1e-9):
        run = sw.simulate(model, 0.5, "exprb43", rtol=rtol)
        assert model.error_norms(run.y, wave[1]).l2 < 3 * rtol


@pytest.mark.parametrize("method", ["exprb53", "rk4"])
def test_single_precision_only_where_the_accuracy_allows(wave, method):
    coarse, fine = (
        sw.simulate(wave[0], 0.25, method, dt).stats
        for dt in (1800 if method == "rk4" else 7200, 60)
    )
    # A first step as short as rk4's is taken in float64, since it has no error to go by.
    assert coarse.single_precision_steps == coarse.steps - (method == "rk4")
    assert fine.single_precision_steps <= 1
    assert sw.simulate(wave[0], 0.25, method, precision="double").stats.single_precision_steps == 0


@pytest.mark.parametrize("options", [{"method": "epi4"}, {"method": "rk4"}, {"rtol": 1e-5}])
@pytest.mark.parametrize("fused", [True, False])
def test_on_every_backend(backend, fused, options):
    model, local = (sw.Model.from_case("galewsky", 1, b, fused) for b in (backend, "numpy"))
    days = 0.03 if options.get("method") == "rk4" else 0.3
    run, expected = (sw.simulate(m, days, **options) for m in (model, local))
    assert local.error_norms(backend.to_host(run.y), expected.y).linf < 1e-7
    assert run.conservation() == pytest.approx(expected.conservation(), abs=1e-7)


@pytest.mark.parametrize("options", [{"dt": 5000}, {"dt": 5000, "method": "epi5"}, {"rtol": 1e-5}])
def test_watching_a_run_does_not_change_it(wave, options):
    times = []
    watched = sw.simulate(
        wave[0], 0.5, every=7000, callback=lambda t, y: times.append(t), **options
    )
    assert np.array_equal(watched.y, sw.simulate(wave[0], 0.5, **options).y)
    assert times == [*range(0, 43200, 7000), 43200]


@pytest.mark.parametrize(
    ("fused", "options"),
    [
        (True, {"method": "rk4", "dt": 20_000}),
        (True, {"dt": 5 * 86400}),
        (False, {"dt": 5 * 86400, "phi": "phipm"}),
    ],
)
def test_a_blow_up_says_when_and_what_to_do(fused, options):
    with pytest.raises(xpexp.ConvergenceError, match=r"blew up at day \d.*smaller step"):
        sw.simulate(sw.Model.from_case("rossby_haurwitz", 3, fused=fused), 60, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "hours"), [("epi3", 2), ("exprb42", 4.8), ("pexprb43", 4.8), ("exprb53", 6)]
)
def test_fifteen_days_at_the_papers_long_steps(method, hours):
    change = sw.simulate(
        sw.Model.from_case("rossby_haurwitz"), 15, method, 3600 * hours
    ).conservation()
    assert (np.abs(change) < [1e-12, 1e-3, 2e-3]).all()
