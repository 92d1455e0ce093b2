import numpy as np
import pytest
import xarray as xr

from tests.equipment import spectral, weather
from tests.equipment.truth import noise
from xpexp import shallow_water as sw
from xpexp.shallow_water.cases import CASES
from xpexp.shallow_water.equations.operators import WideOperators
from xpexp.shallow_water.equations.orders import SIXTH


def lauter_error(level, **options):
    model = sw.Model.from_case("lauter", level, order=6)
    run = sw.simulate(model, 1, **options)
    assert abs(run.conservation().mass) < 1e-13
    return model.error_norms(run.y, model.exact(run.t)).linf


def test_lauter_converges_at_better_than_fifth_order_in_space():
    coarse, fine = (lauter_error(level, dt=900, precision="double") for level in (4, 5))
    assert np.log2(coarse / fine) > 5
    assert fine < 5e-9


@pytest.mark.slow
def test_lauter_with_the_default_steps():
    errors = [lauter_error(level) for level in (4, 5, 6)]
    print(errors)
    assert (np.log2(np.divide(errors[:-1], errors[1:])) > 5).all()
    assert errors[-1] < 5e-7


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "day", "method", "bound"),
    [
        ("rossby_haurwitz", 1, None, 1e-6),
        ("galewsky", 1, "exprb42", 1e-5),
        ("galewsky", 1, None, 3e-5),
        ("galewsky", 6, None, 4.1e-4),
    ],
)
def test_against_a_spectral_model(case, day, method, bound):
    model = sw.Model.from_case(case, 6, order=6)
    truth, area = (
        spectral.surface_height(case, day, model.grid.lon, model.grid.lat),
        model.grid.area,
    )
    miss = model.fields(sw.simulate(model, day, method).y).surface_height - truth
    error = np.sqrt(area @ miss**2 / (area @ truth**2))
    print(f"{case}, day {day}: {error:.2e}")
    assert error < bound


@pytest.mark.parametrize("case", ["galewsky", "mountain"])
def test_a_rough_start_takes_far_less_work_for_about_the_same_error(case):
    model = sw.Model.from_case(case, 4, order=6)
    truth = spectral.surface_height(case, 1, model.grid.lon, model.grid.lat)
    default, careful = (sw.simulate(model, 1, method) for method in (None, "exprb42"))
    errors = [
        np.linalg.norm(model.fields(run.y).surface_height - truth) for run in (default, careful)
    ]
    assert errors[0] < 1.3 * errors[1]
    assert default.stats.matvecs < 0.65 * careful.stats.matvecs


def test_a_smooth_start_its_members_and_any_choice_of_the_callers_keep_exprb42():
    smooth = sw.Model.from_case("lauter", 3, order=6)
    member = smooth.replace(y0=smooth.y0 + noise(smooth.y0.size))
    rough = sw.Model.from_case("galewsky", 3, order=6)
    forced = rough.replace(forcing=lambda t, y: 0 * y)
    runs = [sw.simulate(model, 0) for model in (smooth, member, forced, rough.replace(order=2))]
    runs += [sw.simulate(rough, 0, dt=3600), sw.simulate(rough, 0, rtol=1e-6)]
    assert {run.settings.method for run in runs} == {"exprb42"}


@pytest.mark.parametrize("level", [2, 3])
def test_the_damping_damps_every_wave_within_its_stated_bound(level):
    grid = sw.Grid(level, radius=1.0)
    rates = np.linalg.eigvals(WideOperators(grid).damping().toarray()).real
    assert -1e-9 * rates.max() < rates.min()
    assert 0.95 < rates.max() / SIXTH.strongest_damping(grid.area.min()) < 1


@pytest.mark.parametrize(("level", "dissipation", "grows"), [(2, None, False), (2, 0.06, True)])
def test_noise_dies_with_the_default_dissipation_and_grows_with_too_little(
    level, dissipation, grows
):
    grid = sw.Grid(level)
    model = sw.Model(grid, *1e-3 * noise(2, grid.size), 1e4, order=6, dissipation=dissipation)
    wind = model.fields(sw.simulate(model, 12).y).u
    assert (np.abs(wind).max() > 3e-3) == grows


def test_a_lake_at_rest_over_a_mountain_stays_still():
    ground = sw.Model.from_case("mountain", 3).orography
    model = sw.Model(sw.Grid(3), h=6000 - ground, orography=ground, order=6)
    assert np.abs(model.rhs(0, model.y0)).max() < 1e-14


@pytest.mark.slow
@pytest.mark.parametrize("level", [3, 4, 5])
@pytest.mark.parametrize("case", [*CASES, "reanalysis"])
def test_sixty_days_without_growth_of_energy(case, level):
    if case in CASES:
        model = sw.Model.from_case(case, level, order=6)
    else:
        model = sw.Model.from_file(weather.analysis(waves=10), level, order=6)
    energy = []
    run = sw.simulate(
        model,
        60,
        # At two hours, exprb42 itself adds 8e-6 to the energy of Läuter's flow.
        dt=3600 if case == "lauter" else 7200,
        every=86400,
        callback=lambda t, y: energy.append(model.invariants(y).energy),
    )
    change = np.array(energy) / energy[0] - 1
    print(f"{case} {level}: at most {change.max():.1e}, at the end {change[-1]:.1e}")
    assert change.max() < 1e-6
    assert abs(run.conservation().mass) < 1e-11


@pytest.mark.parametrize("fused", [True, False])
def test_on_every_backend_with_a_file(backend, fused, tmp_path):
    model = sw.Model.from_case("mountain", 2, backend, fused, order=6)
    sw.simulate(model, 1 / 12, output=tmp_path / "run.nc")
    resumed = sw.resume(tmp_path / "run.nc", 1 / 6, backend=backend)
    assert resumed.model.order == xr.load_dataset(tmp_path / "run.nc").order == 6
    local = sw.Model.from_case("mountain", 2, order=6)
    expected = sw.simulate(local, 1 / 6, precision="double").y
    assert local.error_norms(backend.to_host(resumed.y), expected).linf < 1e-6
    if backend.name == "numpy":
        assert np.array_equal(resumed.y, sw.simulate(model, 1 / 6).y)
