import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.equipment.truth import noise, relative_error
from xpexp import shallow_water as sw
from xpexp.shallow_water.cases import CASES


@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize("order", [2, 6])
def test_both_jacobians_match_central_differences(backend, fused, order):
    model = sw.Model.from_case("mountain", 2, backend, fused, order=order)
    y, v = model.y0 + backend.asarray(noise(4 * 162)), backend.asarray(noise(4 * 162, seed=1))
    difference = backend.to_host(model.rhs(0, y + v) - model.rhs(0, y - v)) / 2
    assert relative_error(backend.to_host(model.jacobian(0, y) @ v), difference) < 1e-11
    if backend.name != "cupy" and order == 2:
        assert relative_error(backend.to_host(model.jacobian_matrix(0, y) @ v), difference) < 1e-11


@settings(max_examples=20)
@given(
    level=st.integers(0, 4),
    radius=st.floats(1, 1e7),
    rotation=st.floats(-1, 1),
    gravity=st.floats(0.1, 100),
    dissipation=st.sampled_from([0, 0.01]),
    order=st.sampled_from([2, 6]),
    seed=st.integers(0, 99),
)
def test_fused_matches_sparse_and_conserves_mass(level, seed, **constants):
    grid = sw.Grid(level if constants["order"] == 2 else max(level, 2))
    u, v, h, ground = noise(4, grid.size, seed=seed)
    fused, sparse = (
        sw.Model(grid, u, v, 10 + h, ground, fused=f, **constants) for f in (True, False)
    )
    y, x = fused.y0, noise(4 * grid.size)
    assert relative_error(fused.rhs(0, y), sparse.rhs(0, y)) < 1e-12
    assert relative_error(fused.jacobian(0, y) @ x, sparse.jacobian(0, y) @ x) < 1e-12
    wind = slice(3 * grid.size)
    assert (
        relative_error((fused.jacobian(0, y) @ x)[wind], (sparse.jacobian_matrix(0, y) @ x)[wind])
        < 1e-12
    )
    for name in "vorticity", "divergence":
        assert relative_error(*(getattr(m.fields(y), name) for m in (fused, sparse))) < 1e-12
    flux = fused.grid.area * fused.rhs(0, y)[3 * grid.size :]
    # Order 6 shares its weights among the diamonds, whose areas differ by rounding.
    assert abs(flux.sum()) < {2: 1e-13, 6: 1e-12}[fused.order] * np.abs(flux).sum()


def test_fields_and_invariants_of_solid_rotation():
    grid, speed, depth = sw.Grid(5), 30.0, 2000.0
    model = sw.Model(grid, u=speed * np.cos(grid.lat), h=depth, orography=100.0)
    fields, area, spin = model.fields(model.y0), grid.area.sum(), speed / grid.radius
    assert np.allclose([fields.u, fields.v], [speed * np.cos(grid.lat), 0 * grid.lat])
    assert np.allclose(fields.surface_height, 2100)
    assert np.allclose(fields.vorticity, 2 * spin * np.sin(grid.lat), atol=2e-3 * spin)
    energy = depth * speed**2 / 3 + model.gravity * (2100**2 - 100**2) / 2
    enstrophy = 4 * (spin + model.rotation) ** 2 / (6 * depth)
    assert model.invariants(model.y0) == pytest.approx(
        area * np.array([depth, energy, enstrophy]), rel=1e-4
    )


@pytest.mark.parametrize(("order", "tolerance"), [(2, 2e-2), (6, 1e-6)])
def test_divergence_and_potential_vorticity(order, tolerance):
    grid = sw.Grid(4)
    model = sw.Model(grid, v=10 * np.cos(grid.lat), h=2000.0, order=order)
    fields = model.fields(model.y0)
    assert np.abs(fields.divergence * grid.radius / 20 + np.sin(grid.lat)).max() < tolerance
    spin = fields.potential_vorticity * 2000 / (2 * model.rotation)
    assert np.abs(spin - np.sin(grid.lat)).max() < tolerance
    assert len(fields) == 5  # programs unpack it


def test_the_jet_is_balanced_about_a_mean_of_ten_kilometres():
    model = sw.Model.from_case("galewsky", 5)
    h = model.fields(model.y0).h
    assert h[model.grid.lat < 0].mean() == pytest.approx(10158.186, abs=0.002)
    assert np.average(h, weights=model.grid.area) == pytest.approx(10_000, abs=0.5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"u": np.ones(5)}, "one value a node"),
        ({"v": np.nan}, "NaN"),
        ({"h": -1.0}, "must be positive"),
        ({"gravity": 0}, "positive"),
        ({"radius": 0}, "positive"),
        ({"dissipation": -1}, "not negative"),
        ({"order": 4}, "2 or 6"),
        ({"order": 6}, "level 2 or more"),
        ({"backend": "gpu"}, "numpy, cupy"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        sw.Model(sw.Grid(1), **{"h": 100.0} | change)


def test_unknown_case_and_wrong_state():
    with pytest.raises(ValueError, match=", ".join(CASES)):
        sw.Model.from_case("jet")
    with pytest.raises(ValueError, match=r"shape \(168,\)"):
        sw.Model.from_case("lauter", 1).rhs(0, np.ones(42))


def test_the_kernels_match_the_matrices_where_a_diamond_has_several_tiles():
    grid = sw.Grid(7)
    u, v, h, ground = noise(4, grid.size)
    fused, sparse = (sw.Model(grid, u, v, 10 + h, ground, fused=f) for f in (True, False))
    y, x = fused.y0, noise(4 * grid.size, seed=1)
    assert relative_error(fused.rhs(0, y), sparse.rhs(0, y)) < 1e-12
    assert relative_error(fused.jacobian(0, y) @ x, sparse.jacobian(0, y) @ x) < 1e-12
