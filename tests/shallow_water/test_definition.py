"""A model is frozen, is replaced and pickled whole, and works on any planet and in any units."""

import copy
import pickle

import numpy as np
import pytest
import xarray as xr

from tests.equipment import strict
from tests.equipment.truth import noise, relative_error
from tests.shallow_water.test_forecasts import DATED
from xpexp import shallow_water as sw

DAY = 86400.0
MARS = {"radius": 3.39e6, "rotation": 7.088e-5, "gravity": 3.71}


@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize("order", [2, 6])
def test_only_damping_the_depth_stirs_a_lake_over_rough_ground(order, fused):
    grid = sw.Grid(2)
    ground = 1000 * abs(noise(grid.size))
    lake = sw.Model(grid, h=8000 - ground, orography=ground, order=order, fused=fused)
    assert abs(lake.fields(sw.simulate(lake).y).u).max() < 1e-9
    assert abs(lake.fields(sw.simulate(lake.replace(damping="depth")).y).u).max() > 0.1


@pytest.mark.parametrize("name", ["rotation", "orography", "y0", "rhs", "case", "omega"])
def test_nothing_can_be_set(name):
    model = sw.Model(sw.Grid(0), h=1)
    with pytest.raises(AttributeError, match=r"model\.replace"):
        setattr(model, name, 0.0)
    with pytest.raises(ValueError, match="read-only"):
        model.orography[0] = 1


def test_a_subclass_may_add_attributes_but_not_change_the_equations():
    class Named(sw.Model):
        def __init__(self, name):
            super().__init__(sw.Grid(1), h=1000)
            self.name = name

    class Rain(Named):
        def rhs(self, t, y):
            return super().rhs(t, y) + 1

    assert sw.simulate(Named("calm").replace(h=900)).model.name == "calm"
    with pytest.raises(AttributeError, match="frozen"):
        Named("calm").gravity = 1
    for run in sw.simulate, sw.balance:
        with pytest.raises(TypeError, match=r"overrides rhs.*forcing="):
            run(Rain("wet"))


@pytest.mark.parametrize(
    "change",
    [
        {"rotation": 0.0},
        MARS,
        {"order": 6},
        {"orography": 0.0, "dissipation": 0.01},
        {"damping": "depth", "fused": False},
        {"u": 5.0},
        {"h": 50.0},
    ],
)
def test_replace_gives_the_model_that_those_arguments_would(change):
    grid = sw.Grid(2)
    given = {"u": 20 * np.cos(grid.lat), "h": 5000 + noise(grid.size), "orography": grid.lat}
    replaced = sw.Model(grid, **given).replace(**change)
    built = sw.Model(grid, **given | change)
    assert relative_error(sw.simulate(replaced).y, sw.simulate(built).y) < 1e-9


def test_members_keep_the_date_and_the_equations_and_leave_the_case():
    model = sw.Model.from_file(DATED, 2, order=6)
    start = model.y0 + noise(model.y0.size)
    member = model.replace(y0=start)
    assert np.array_equal(member.rhs(0, start), model.rhs(0, start))
    assert (member.date, member.source) == (model.date, model.source)
    start[:] = 0
    assert member.y0.any()
    case = sw.Model.from_case("lauter", 2)
    assert case.replace(order=6).exact(0) is not None
    assert case.replace(gravity=5).exact(0) is None


def test_replace_moves_a_model(backend):
    model = sw.Model.from_case("mountain", 1)
    moved = model.replace(backend=backend).replace(v=1.0)
    assert moved.backend is backend
    assert np.allclose(moved.replace(backend="numpy").y0, model.replace(v=1.0).y0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"level": 3}, "and not level"),
        ({"y0": np.ones(3)}, r"shape \(48,\)"),
        ({"y0": -np.ones(48)}, "must be positive"),
        ({"y0": np.ones(48), "h": 1}, "either"),
        ({"damping": "height"}, "surface, depth"),
        ({"rotation": "fast"}, "real number"),
    ],
)
def test_bad_changes(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sw.Model(sw.Grid(0), h=1).replace(**change)


@pytest.mark.parametrize("to_file", [False, True])
def test_models_and_runs_pickle(tmp_path, to_file):
    model = sw.Model.from_file(DATED, 2, order=6)
    model = model.replace(y0=1.1 * model.y0)
    run = sw.simulate(model, 0.25, output=tmp_path / "run.nc" if to_file else None)
    for other in pickle.loads(pickle.dumps(run)), copy.deepcopy(run):
        assert np.array_equal(sw.simulate(other.model, 0.25).y, run.y)
        assert other.conservation() == run.conservation()
        xr.testing.assert_identical(other.to_xarray(), run.to_xarray())
        assert repr(other.model) == repr(model)


def test_a_backend_without_a_name_is_copied_but_not_pickled():
    model = sw.Model(sw.Grid(0), h=1, backend=strict.BACKEND)
    assert copy.deepcopy(model).backend is strict.BACKEND
    with pytest.raises(TypeError, match="registered backend"):
        pickle.dumps(model)


@pytest.mark.parametrize("order", [2, 6])
@pytest.mark.parametrize("rotation", [7.292e-5, 0.0])
@pytest.mark.parametrize("options", [{}, {"rtol": 1e-6}])
@pytest.mark.parametrize(("metre", "second"), [(1 / 6.37122e6, 1 / DAY), (100.0, 1e3)])
def test_the_defaults_follow_a_change_of_units(order, rotation, options, metre, second):
    model = sw.Model.from_case("galewsky", 2, order=order, rotation=rotation)
    units = np.repeat([metre / second] * 3 + [metre], model.grid.size)
    scaled = model.replace(
        y0=units * model.y0,
        radius=metre * model.radius,
        rotation=rotation / second,
        gravity=model.gravity * metre / second**2,
    )
    run = sw.simulate(model, 0.5, **options)
    other = sw.simulate(scaled, 0.5 * second, **options)
    assert other.stats.steps == pytest.approx(run.stats.steps, rel=0.25 if options else 0)
    assert model.error_norms(other.y / units, run.y).linf < 2e-5


def test_the_step_follows_the_waves_but_never_outruns_the_rotation():
    def step(**arguments):
        return sw.simulate(sw.Model(sw.Grid(2), **arguments), 0).settings.dt

    assert step(h=2000) == step(h=10_000) == step(h=1) == 7200
    assert step(h=4e5) == pytest.approx(step(h=1e5) / 2)


@pytest.mark.parametrize("case", ["lauter", "williamson2"])
def test_exact_solutions_hold_on_another_planet(case):
    model = sw.Model.from_case(case, 3, order=6, **MARS)
    run = sw.simulate(model, 0.5, dt=1800)
    assert model.error_norms(run.y, model.exact(run.t)).linf < 2e-6


@pytest.mark.parametrize("case", ["rossby_haurwitz", "galewsky"])
def test_cases_are_balanced_on_a_small_earth(case):
    earth = sw.Model.from_case(case, 2)
    small = sw.Model.from_case(case, 2, radius=earth.radius / 125, rotation=earth.rotation * 125)
    assert relative_error(sw.simulate(small, 1 / 125).y, sw.simulate(earth, 1).y) < 1e-7


@pytest.mark.parametrize("options", [{"damping": "depth"}, {"order": 6, **MARS}, {"radius": 1e5}])
def test_a_file_resumes_with_the_equations_that_made_it(tmp_path, options):
    model = sw.Model.from_case("mountain", 2, **options)
    model = model.replace(y0=1.1 * model.y0)
    days = model.radius / 2e7
    sw.simulate(model, days / 2, output=tmp_path / "run.nc")
    assert np.array_equal(sw.resume(tmp_path / "run.nc", days).y, sw.simulate(model, days).y)
