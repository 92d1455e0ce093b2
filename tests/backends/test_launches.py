"""How often the host launches work and waits for it, counted beneath the real CuPy."""

import numpy as np
import pytest

import xpexp
from tests.conftest import without_graphs
from tests.equipment.truth import noise, second_difference
from xpexp import shallow_water as sw

SIZE = 1500


def counted(simulated, job):
    """The second time, when the graphs have been captured."""
    job()
    with simulated.measuring() as counts:
        result = job()
    print(counts)
    return counts, result


@pytest.mark.parametrize("forced", [False, True])
@pytest.mark.parametrize("method", ["krylov", "lanczos"])
def test_a_krylov_vector(device, simulated, method, forced):
    A = second_difference(SIZE)
    A = A + (method == "krylov") * second_difference(SIZE)[::-1] * np.arange(SIZE) / (9 * SIZE)
    A, vectors = device.sparse(A, float), [device.asarray(noise(SIZE))] * (1 + forced)
    counts, found = counted(simulated, lambda: xpexp.phiv(A, vectors, 30, method=method))
    assert found.stats.method == method
    assert counts.launches - counts.kernels["csr_product"] <= 5 * found.stats.matvecs
    assert counts.syncs <= 0.25 * found.stats.matvecs


def test_a_chebyshev_term(device, simulated):
    def job(backend, t):
        A, v, spectrum = second_difference(SIZE), noise(SIZE), xpexp.Ellipse(-2, 2)
        return lambda: xpexp.phiv(A, [v], t, method="chebyshev", spectrum=spectrum, backend=backend)

    (few, short), (many, long) = (counted(simulated, job(without_graphs(), t)) for t in (5, 60))
    assert many.launches - few.launches == long.stats.matvecs - short.stats.matvecs > 40
    assert many.syncs == few.syncs
    replayed, same = counted(simulated, job(device, 60))
    assert (replayed.graphs, replayed.captured, replayed.kernels["csr_recurrence"]) == (2, 0, 0)
    assert np.array_equal(same.y.get(), long.y.get())


def test_the_headline_job(device, simulated):
    """Its thirty steps, on a grid that the simulation can afford. No count is of the nodes."""
    on_host, model = (sw.Model.from_case("rossby_haurwitz", 3, b) for b in ("numpy", device))
    days = 4
    sw.simulate(model, days / 30, "exprb42", 2880 * days)  # converts the geometry
    with simulated.measuring() as counts:
        run = sw.simulate(model, days, "exprb42", 2880 * days)
    print(counts, run.stats)
    assert counts.launches + counts.graphs <= 600
    assert counts.captured <= 100
    assert counts.syncs <= 100
    assert counts.largest_download < 8 * model.grid.size
    expected = sw.simulate(on_host, days, "exprb42", 2880 * days)
    assert on_host.error_norms(run.y.get(), expected.y).linf < 2e-6
    assert run.stats.matvecs < 1.05 * expected.stats.matvecs


def test_a_driver_without_graphs(device, simulated, monkeypatch):
    def refuse(*arguments):
        raise simulated._runtime.CUDARuntimeError(801)

    backend, A, v = type(device)(), second_difference(300), noise(300)
    monkeypatch.setattr(backend.graphs, "_capture", refuse)
    found = xpexp.expmv(A, v, 9, method="chebyshev", backend=backend)
    assert np.allclose(found.get(), xpexp.expmv(A, v, 9, backend="numpy"), atol=1e-7)
    assert "not supported" in backend.graphs.refusal


def test_the_other_families_keep_their_vectors_on_the_device(device, simulated):
    A, v = second_difference(SIZE), device.asarray(noise(SIZE) / 9)
    rates = xpexp.Diagonal(-np.arange(SIZE) / 9)
    jobs = [
        lambda: xpexp.solve_ivp(lambda t, y: -y * y, (0, 1), v, linear=rates, autonomous=True),
        lambda: xpexp.propagate([1j * A, (1j * A, np.cos)], (0, 0.5), v, backend=device, rtol=1e-5),
    ]
    counts, sol = counted(simulated, jobs[0])
    assert counts.kernels["product_sum"] >= sol.nfev / 2
    assert counts.launches < 15 * sol.nfev
    assert counts.syncs < sol.nfev
    assert counts.downloaded < 2 * 8 * SIZE  # the diagonal, once, and numbers
    counts, sol = counted(simulated, jobs[1])
    assert counts.syncs < sol.nmatvec


def test_a_stiff_solve_holds_a_short_basis(device, simulated):
    size = 4096
    A, y0 = device.sparse(300 * second_difference(size), float), device.asarray(noise(size) / 9)
    options = {"jac": A, "phi": "krylov", "dt": 0.5, "t_eval": [1], "autonomous": True}
    counts, sol = counted(
        simulated, lambda: xpexp.solve_ivp(lambda t, y: A @ y, (0, 1), y0, **options)
    )
    assert sol.nmatvec > 100
    assert counts.peak_bytes < 70 * 8 * size
