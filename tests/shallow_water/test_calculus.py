"""The public differential operators, and derivatives of the model by PyTorch and JAX."""

import numpy as np
import pytest

import xpexp
from tests.equipment.truth import noise, relative_error
from xpexp import shallow_water as sw


def errors(level, **options):
    """On f = cos²φ sin φ sin 2λ, a harmonic of degree 3, and on its gradient."""
    grid = sw.Grid(level, radius=3.0)
    model = sw.Model(grid, h=7e4, **options)
    host = model.backend.to_host
    sin, cos = np.sin(grid.lat), np.cos(grid.lat)
    f = cos**2 * sin * np.sin(2 * grid.lon)
    east = 2 * cos * sin * np.cos(2 * grid.lon) / 3
    north = cos * (cos**2 - 2 * sin**2) * np.sin(2 * grid.lon) / 3
    gradient = model.gradient(f)
    second = model.laplacian(f), model.divergence(east, north), model.curl(-north, east)
    return np.array(
        [
            relative_error(np.array([host(gradient.east), host(gradient.north)]), [east, north]),
            *(relative_error(host(x), -12 / 9 * f) for x in second),
        ]
    )


@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize(("order", "observed"), [(2, [1.9, 1, 1.9, 1.9]), (6, 5)])
def test_the_operators_converge(order, observed, fused):
    coarse, fine = (errors(level, order=order, fused=fused) for level in (3, 4))
    assert (np.log2(coarse / fine) > observed).all()
    assert fine.max() < {2: 1.5e-2, 6: 1e-5}[order]


@pytest.mark.parametrize("order", [2, 6])
def test_the_operators_on_every_backend(backend, order):
    assert errors(2, order=order, backend=backend) == pytest.approx(errors(2, order=order))


def test_a_field_of_the_wrong_shape():
    model = sw.Model(sw.Grid(1), h=1)
    with pytest.raises(ValueError, match=r"f must .* shape \(42,\)"):
        model.gradient(model.y0)


def dragged(order, backend):
    model = sw.Model.from_case("mountain", 2, backend, order=order)

    def forcing(t, y):
        h, _, u, v, _ = model.fields(y)
        return model.state(-0.1 * u / h, -0.1 * v / h, 1e6 * model.laplacian(h))

    return model.replace(forcing=forcing)


def slope(order, direction):
    model = dragged(order, "numpy")
    return (
        model.rhs(0, model.y0 + 1e-3 * direction) - model.rhs(0, model.y0 - 1e-3 * direction)
    ) / 2e-3


@pytest.mark.parametrize("order", [2, 6])
def test_torch_differentiates_the_rhs(order):
    torch = pytest.importorskip("torch")
    model = dragged(order, "torch")
    x, w = noise(2, 648)
    y = model.y0.clone().requires_grad_()
    (torch.as_tensor(w) @ model.rhs(0, y)).backward()
    assert y.grad.numpy() @ x == pytest.approx(w @ slope(order, x), rel=1e-7)
    tangent = torch.func.jvp(lambda y: model.rhs(0, y), (model.y0,), (torch.as_tensor(x),))[1]
    assert relative_error(tangent.numpy(), slope(order, x)) < 1e-7


@pytest.mark.parametrize(("wide", "order", "tolerance"), [(True, 6, 1e-7), (False, 2, 1e-4)])
@pytest.mark.slow
def test_jax_differentiates_and_compiles_the_rhs(wide, order, tolerance):
    jax = pytest.importorskip("jax")
    x = noise(648)
    with jax.enable_x64(wide):
        model = dragged(order, "jax")
        for _ in range(2):  # nothing of the first trace is kept
            product = jax.jit(lambda y, x: jax.jvp(lambda y: model.rhs(0.0, y), (y,), (x,))[1])
            assert relative_error(np.array(product(model.y0, x)), slope(order, x)) < tolerance


@pytest.mark.slow
def test_the_gradient_of_the_mass_after_a_solve_is_the_cells_areas():
    torch = pytest.importorskip("torch")
    model = sw.Model.from_case("mountain", 1, "torch")
    area = torch.as_tensor(model.grid.area / model.grid.area.mean())
    start = model.y0.clone().requires_grad_()
    sol = xpexp.solve_ivp(model.rhs, (0, 3600), start, t_eval=[3600], rtol=1e-4, atol=1e-4)
    (area @ sol.y[-42:, -1]).backward()
    assert relative_error(start.grad.numpy(), np.append(np.zeros(126), area)) < 1e-3


def test_a_tracked_number_fills_a_state_but_cannot_start_a_run():
    torch = pytest.importorskip("torch")
    model = sw.Model(sw.Grid(1), h=1000, backend="torch")
    rate = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    model.state(h=rate).sum().backward()
    assert rate.grad == 42
    with pytest.raises(xpexp.DerivativeError, match=r"sw\.linearise"):
        model.replace(y0=rate * model.y0)
