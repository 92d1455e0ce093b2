import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg

import xpexp
from tests.equipment.truth import noise, relative_error
from tests.shallow_water.test_forcing import forced
from xpexp import shallow_water as sw


def dot_product_miss(flow):
    x, w = noise(2, flow.shape[0])
    tangent = flow.matvec(x)
    return abs(w @ tangent - flow.rmatvec(w) @ x) / (np.linalg.norm(w) * np.linalg.norm(tangent))


def differences(model, x, days, **options):
    ends = [
        sw.simulate(model.replace(y0=model.y0 + step * x), days, precision="double", **options).y
        for step in (1e-2, -1e-2)
    ]
    return (ends[0] - ends[1]) / 2e-2


def build(kind, level=2, **options):
    if kind is None:
        return sw.Model.from_case("rossby_haurwitz", level, **options)
    return forced(kind, level, **options)


@pytest.mark.parametrize("order", [2, 6])
@pytest.mark.parametrize("kind", [None, "source", "relaxation", "drag"])
def test_the_adjoint_is_the_transpose(order, kind):
    assert dot_product_miss(sw.linearise(build(kind, 3, order=order), 0.5)) < 1e-12


@pytest.mark.parametrize(
    ("level", "order"),
    [(0, 2), *(pytest.param(*x, marks=pytest.mark.slow) for x in [(7, 2), (5, 6)])],
)
def test_the_transposed_stencils_on_the_smallest_grid_and_across_tiles(level, order):
    grid = sw.Grid(level)
    u, v, h = noise(3, grid.size)
    model = sw.Model(grid, 10 * u, 10 * v, 5000 + 100 * h, order=order)
    assert dot_product_miss(sw.linearise(model, 1e-3)) < 1e-13


@pytest.mark.parametrize("order", [2, 6])
@pytest.mark.parametrize("kind", [None, "relaxation", "drag"])
def test_the_tangent_of_a_rough_change_converges_at_fourth_order(order, kind):
    model = build(kind, order=order)
    x = noise(648)
    truth = differences(model, x, 0.25, method="exprb53", dt=900)
    errors = [relative_error(sw.linearise(model, 0.25, dt=dt) @ x, truth) for dt in (7200, 3600)]
    assert np.log2(errors[0] / errors[1]) > 3.5
    assert errors[1] < 3e-4


def test_a_relaxation_whose_rate_varies_in_time():
    model = sw.Model(sw.Grid(1), h=1000)
    model = model.replace(forcing=lambda t, y, rest=model.y0: 3e-15 * t**2 * (rest - y))
    level = model.state(h=1.0)
    assert relative_error(sw.linearise(model) @ level, np.exp(-1e-15 * 86400**3) * level) < 1e-6


def test_about_rest_it_is_the_exponential_of_the_jacobian():
    model = sw.Model(sw.Grid(1), h=3000)
    expected = scipy.linalg.expm(40_000 * model.jacobian_matrix(0, model.y0).toarray())
    flow = sw.linearise(model, 40_000 / 86400)
    block = noise(168, 2)
    assert relative_error(flow @ block, expected @ block) < 1e-6
    assert relative_error(flow.T @ block, expected.T @ block) < 1e-6
    largest = scipy.sparse.linalg.svds(flow, 1, tol=1e-4, rng=0, return_singular_vectors=False)
    assert largest == pytest.approx(np.linalg.norm(expected, 2), rel=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "epi4", "dt": 2500},
        {"method": "rk4"},
        {"rtol": 1e-7},
        {"dt": 2500, "every": 4000},
    ],
)
@pytest.mark.parametrize("fused", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_simulates_options_and_checkpoints(options, fused):
    model = build("relaxation", 1, fused=fused)
    x = noise(168)
    flow = sw.linearise(model, 0.3, **options)
    assert np.array_equal(flow.y, sw.simulate(model, 0.3, **options).y)
    assert relative_error(flow.matvec(x), differences(model, x, 0.3, dt=900)) < 1e-4
    lean = sw.linearise(model, 0.3, memory=0, **options)
    assert np.array_equal(lean.rmatvec(x), flow.rmatvec(x))
    assert np.array_equal(lean.matvec(x), flow.matvec(x))


def test_memory_goes_as_the_root_of_the_number_of_steps():
    trajectory = sw.linearise(build(None, 0), 200 / 12, memory=0)._trajectory
    longest = max(len(segment.limits) for segment in trajectory._segments)
    assert len(trajectory._segments) == longest + 1 == 20


def test_a_forcing_that_changes_before_the_run_is_repeated():
    model = build(None, 1)
    rain = model.state(h=1e-3)
    flow = sw.linearise(model.replace(forcing=lambda t, y: rain), memory=0)
    rain *= 2
    with pytest.raises(xpexp.DerivativeError, match="forcing has changed"):
        flow.rmatvec(model.y0)


@pytest.mark.parametrize("order", [2, 6])
@pytest.mark.parametrize("kind", ["relaxation", pytest.param("drag", marks=pytest.mark.slow)])
def test_on_every_backend(backend, order, kind):
    flow, local = (sw.linearise(build(kind, order=order, backend=b), 0.01) for b in (backend, None))
    x = noise(648)
    on_device = backend.asarray(x)
    found = flow.T @ on_device
    assert type(found) is type(on_device)
    assert relative_error(backend.to_host(found), local.rmatvec(x)) < 1e-7
    assert relative_error(flow @ x, local @ x) < 1e-7


@pytest.mark.parametrize("order", [2, 6])
@pytest.mark.parametrize("size", [1e-60, 1e60])
def test_single_precision_at_any_size(order, size):
    model = build(None, order=order)
    x = noise(648)
    found = sw.linearise(model, precision="single").rmatvec(size * x) / size
    assert 1e-9 < relative_error(found, sw.linearise(model).rmatvec(x)) < 1e-4


def test_a_kink_beside_the_state_is_not_taken_for_coupling():
    """Rain falls out above a depth that one node is just below."""
    grid = sw.Grid(1)
    limit = np.where(np.arange(42) == 7, 1000 + 2e-4, 900 + 200 * (grid.lat > 0))
    model = sw.Model(grid, h=1000)

    def forcing(t, y):
        return model.state(h=-1e-5 * np.maximum(y[126:] - limit, 0))

    assert dot_product_miss(sw.linearise(model.replace(forcing=forcing), 1e-8)) < 1e-12


def test_bad_input_and_edges():
    model = build(None, 1)
    with pytest.raises(xpexp.DerivativeError, match="depends on other nodes"):
        sw.linearise(build("to_the_mean", 1))
    with pytest.raises(TypeError, match=r"simulate's options.*step"):
        sw.linearise(model, step=3)
    flow = sw.linearise(model)
    with pytest.raises(ValueError, match=r"shape \(168,\)"):
        flow.rmatvec(np.ones(42))
    with pytest.raises(ValueError, match="NaN"):
        flow.matvec(np.nan * model.y0)
    assert not flow.matvec(0 * model.y0).any()
    assert np.allclose(sw.linearise(model, 0) @ model.y0, model.y0)
