"""How often the host launches work and waits for it, counted beneath the real CuPy."""

import dataclasses
import sys

import numpy as np
import pytest
import scipy.sparse

import xpexp
from tests.conftest import without_graphs
from tests.equipment.truth import heat, noise, relative_error, second_difference
from xpexp import shallow_water as sw
from xpexp.backend import costs
from xpexp.phi import Problem
from xpexp.phi.solver import Solver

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
    products = counts.kernels["csr_product"] + counts.kernels["diagonals_product"]
    assert counts.launches - products <= 5 * found.stats.matvecs
    assert counts.syncs <= 0.25 * found.stats.matvecs


def test_a_chebyshev_term(device, simulated):
    def job(backend, t):
        A, v, spectrum = second_difference(SIZE), noise(SIZE), xpexp.Ellipse(-2, 2)
        return lambda: xpexp.phiv(A, [v], t, method="chebyshev", spectrum=spectrum, backend=backend)

    (few, short), (many, long) = (counted(simulated, job(without_graphs(), t)) for t in (5, 60))
    assert many.launches - few.launches == long.stats.matvecs - short.stats.matvecs > 40
    assert many.syncs == few.syncs
    replayed, same = counted(simulated, job(device, 60))
    assert (replayed.graphs, replayed.captured, replayed.kernels["diagonals_recurrence"]) == (
        2,
        0,
        0,
    )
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
    assert counts.largest_download < SIZE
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


def on_device(device, matrix):
    return device.sparse(matrix, matrix.dtype).native


@pytest.mark.parametrize("t", [pytest.param(0.5, marks=pytest.mark.gpu_sample), 30])
def test_a_fixed_plan_is_one_graph(device, simulated, t):
    step, v = xpexp.plan(on_device(device, second_difference(SIZE)), t), device.asarray(noise(SIZE))
    step(v)
    for _ in range(8):
        with simulated.measuring() as counts:
            y = step(v)
        assert (counts.launches, counts.captured, counts.graphs) == (0, 0, 1)
        assert (counts.copies, counts.syncs, counts.downloaded) == (3, 1, 32)
    assert relative_error(y.get(), heat(t, noise(SIZE))) < 1e-7


@pytest.mark.gpu_sample
def test_a_planned_call_takes_little_python(device, simulated):
    """benchmarks/gpu_host.py gives its time."""
    step = xpexp.plan(on_device(device, second_difference(300)), 0.1, method="chebyshev")
    v, calls = device.asarray(noise(300)), []
    step(step(v))
    sys.setprofile(lambda frame, event, _: calls.append((event, frame.f_globals["__name__"])))
    try:
        step(v)
    finally:
        sys.setprofile(None)
    assert 0 < sum(event == "call" and name.startswith("xpexp") for event, name in calls) <= 16


@pytest.mark.parametrize("scale", [1.0, 1e-200, 1e200, np.nan])
def test_a_graph_of_a_plan_on_any_vector(device, scale):
    matrix = second_difference(300).tolil()
    matrix[0] = matrix[:, 0] = 1e-3  # a long row
    step = xpexp.plan(on_device(device, matrix.tocsr()), 0.5, method="chebyshev")
    first, v = (step(device.asarray(noise(300))) for _ in range(2)), noise(2, 300)[1]
    wanted, again = first
    if np.isnan(scale):
        with pytest.raises(ValueError, match="NaN"):
            step(device.asarray(scale * v))
        return
    y = step(device.asarray(scale * v)).get() / scale
    assert relative_error(y, xpexp.expmv(matrix, v, 0.5, rtol=1e-12)) < 1e-7
    assert relative_error(again.get(), wanted.get()) < 1e-7  # the later call has left it alone


def default_calls(device, side):
    line = second_difference(side)
    matrix = scipy.sparse.kronsum(line, line, format="csr")
    A, product = on_device(device, matrix), device.sparse(matrix, float).apply
    turning = on_device(device, 1j * matrix)
    v = device.asarray(1 + noise(side**2) / 9)
    block = device.xp.stack([v] * 4, axis=1)
    rates = xpexp.Diagonal(-v)

    def solve(fun, **options):
        return lambda: xpexp.solve_ivp(fun, (0, 0.05), v, autonomous=True, rtol=1e-3, **options)

    return {
        "expmv": lambda: xpexp.expmv(A, v),
        "stiff": lambda: xpexp.expmv(A, v, 1000),
        "times": lambda: xpexp.expmv(A, v, np.linspace(0, 1, 9)),
        "phiv": lambda: xpexp.phiv(A, [v, v]),
        "block": lambda: xpexp.expmv(A, block, 0.1),
        "jac": solve(lambda t, y: product(y), jac=lambda t, y: A),
        "no jac": lambda: xpexp.solve_ivp(
            lambda t, y: product(y), (0, 6), v, dt=2, autonomous=True
        ),
        "linear": solve(lambda t, y: -y * y, linear=A),
        "diagonal": solve(lambda t, y: -y * y, linear=rates),
        "propagate": lambda: xpexp.propagate([turning, (turning, np.cos)], (0, 0.02), v),
    }


CALLS = "stiff", "times", "phiv", "block", "jac", "no jac", "linear", "diagonal", "propagate"


@pytest.mark.parametrize("name", [pytest.param("expmv", marks=pytest.mark.gpu_sample), *CALLS])
def test_no_vector_crosses_the_bus(device, simulated, name):
    job = default_calls(device, 44)[name]
    with simulated.measuring() as counts:
        job()
    print(counts)
    assert counts.largest_download < 4 * 44**2  # which its row starts would exceed
    assert counts.largest_upload < (8 if counts.graphs else 4) * 44**2
    assert name != "no jac" or counts.kernels["survey"]  # it has found the pattern


def chosen(backend, shape, t):
    matrix = second_difference(shape[0])
    for side in shape[1:]:
        matrix = scipy.sparse.kronsum(matrix, second_difference(side))
    A = backend.sparse(matrix.tocsr(), float)
    problem = Problem(A, t, [np.ones(A.size)], [1.0], 0.0, 1e-8)
    return Solver().choice(problem).method.name, A.facts


@pytest.mark.parametrize(("shape", "t"), [((10**5,), 1e6), ((96, 96), 1e6), ((200, 200), 1e6)])
def test_a_stiff_job_stays_polynomial_at_a_gpus_costs(shape, t, monkeypatch):
    from xpexp.phi.methods.rational.resolvent import Resolvents

    backend = type(xpexp.get_backend("numpy"))()
    assert chosen(backend, shape, t)[0] == "rational"
    backend.costs, backend.queues_work = costs.DEVICE, True
    name, facts = chosen(backend, shape, t)
    assert name == "chebyshev" and not facts.has(Resolvents)
    assert chosen(backend, shape, 1e13)[0] == "rational"
    monkeypatch.setattr(costs, "_RELUCTANCE", 1.0)
    assert chosen(backend, shape, t)[1].has(Resolvents)


def test_cusparses_analysis_is_in_the_forecast():
    backend = type(xpexp.get_backend("numpy"))()
    backend.queues_work = True
    names = []
    for price in 0.0, costs.DEVICE.factor_entry:
        backend.costs = dataclasses.replace(costs.DEVICE, factor_entry=price)
        names.append(chosen(backend, (96, 96), 2e7)[0])
    assert names == ["rational", "chebyshev"]


def test_factors_go_to_the_device_once(device, monkeypatch):
    """The simulated GPU has no cuSPARSE, so the solves are the host's."""
    from cupyx.scipy.sparse import linalg

    uploads = []

    class Uploaded:
        def __init__(self, factors):
            uploads.append(factors)
            self.solve = lambda b: device.asarray(factors.solve(b.get()))

    monkeypatch.setattr(linalg, "SuperLU", Uploaded)
    matrix = scipy.sparse.kronsum(second_difference(40), second_difference(40), format="csr")
    step = xpexp.plan(matrix, 100, method="rational", backend=device, rtol=1e-3)
    for v in noise(2, 1600):
        assert relative_error(step(v).get(), xpexp.expmv(matrix, v, 100)) < 1e-2
    assert 0 < len(uploads) == len({*map(id, uploads)})
