"""Run by test_mpi.py on every rank. Each check compares with a serial run on that rank."""

import fcntl
import itertools
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

import xpexp
from tests.equipment import gpu, strict
from tests.equipment.truth import noise, second_difference
from xpexp import shallow_water as sw
from xpexp.linalg.operators import MatrixFree
from xpexp.phi.methods import chebyshev
from xpexp.phi.problem import Problem
from xpexp.shallow_water.output.store import RunFile

DEVICES = {
    "numpy": lambda: "numpy",
    "strict": lambda: strict.BACKEND,
    "simulated": lambda: gpu.install() and "cupy",
}
backend = xpexp.distributed(DEVICES[sys.argv[1]](), cuda_aware="cuda-aware" in sys.argv)
comm, team = MPI.COMM_WORLD, backend.team
N = 400
A = 20 * second_difference(N)
mine = np.array_split(np.arange(N), np.arange(1, team.size) * 90)[team.rank]


def matvec(x):
    return backend.asarray(A[mine] @ np.concatenate(comm.allgather(backend.to_host(x))))


def close(local, expected, tolerance):
    miss = np.abs(backend.to_host(local) - expected).max() / np.abs(expected).max()
    assert miss < tolerance, miss


def phi_functions():
    u = noise(N, 3)
    for method in ("auto", "lanczos", "chebyshev", "phipm"):
        result = xpexp.phiv(matvec, list(u[mine].T), [0.3, 1], method=method, backend=backend)
        close(result.y, xpexp.phiv(A, list(u.T), [0.3, 1]).y[:, mine], 1e-7)
        assert len(set(comm.allgather(result.stats))) == 1
    w = xpexp.phipm_simul_iom2([0.3, 1], matvec, u[mine], 1e-8, backend=backend)[0]
    close(w, xpexp.phipm_simul_iom2([0.3, 1], A, u, 1e-8)[0][mine], 1e-8)


def odes():
    y0, options = noise(N), {"t_eval": [0.1], "rtol": 1e-5, "atol": 1e-5}
    expected = xpexp.solve_ivp(lambda t, y: A @ y - y**3 + t, (0, 0.1), y0, **options).y[mine]
    for jac in (None, lambda t, y: lambda x: matvec(x) - 3 * y**2 * x):
        sol = xpexp.solve_ivp(
            lambda t, y: matvec(y) - y**3 + t,
            (0, 0.1),
            y0[mine],
            jac=jac,
            backend=backend,
            **options,
        )
        close(sol.y, expected, 1e-4)
        assert len(set(comm.allgather((sol.nsteps, sol.nmatvec)))) == 1


def other_families():
    y0, d = noise(N), np.linspace(-30, 0, N)
    for whole, part in (A, matvec), (xpexp.Diagonal(d), xpexp.Diagonal(d[mine])):
        expected, sol = (
            xpexp.solve_ivp(lambda t, y: -(y**3), (0, 0.1), y, linear=L, rtol=1e-4, backend=b)
            for y, L, b in ((y0, whole, "numpy"), (y0[mine], part, backend))
        )
        close(sol.y[:, -1], expected.y[mine, -1], 1e-3)
    terms = [matvec, (xpexp.Diagonal(1j * d[mine]), np.cos)]
    sol = xpexp.propagate(terms, (0, 0.1), y0[mine], rtol=1e-5, backend=backend)
    expected = xpexp.propagate([A, (np.diag(1j * d), np.cos)], (0, 0.1), y0, rtol=1e-5)
    close(sol.y[:, -1], expected.y[mine, -1], 1e-4)
    assert len(set(comm.allgather((sol.nsteps, sol.nmatvec)))) == 1


def reductions():
    operator = MatrixFree(backend, len(mine), float, matvec, False)
    v = backend.asarray(noise(N)[mine])
    problem = Problem(operator, 1.0, [v], [1.0], atol=1e-8, total_size=N)
    arnoldi, before = problem.arnoldi(20), team.reductions
    arnoldi.restart(v, 1.0)
    arnoldi.extend(20)
    arnoldi.projection()
    assert team.reductions - before == 20
    chebyshev.series.sum_series(problem, xpexp.Ellipse(-40, 40.1))
    assert team.reductions - before == 22


def shallow_water():
    runs = [
        (2, True, {"precision": "double"}, 1e-10, 1e-10),
        (2, True, {"rtol": 1e-6}, 1e-6, 1e-4),
        (2, False, {"phi": "phipm"}, 1e-7, 1e-5),
        (6, True, {"precision": "double"}, 1e-10, 1e-10),
        (6, False, {}, 1e-7, 1e-5),
    ]
    # A GPU guesses the lengths of its series, and so differs from NumPy by the φ tolerance.
    serial = "cupy" if backend.queues_work else "numpy"
    for order, fused, options, tolerance, wind_tolerance in runs:
        part, whole = (
            sw.Model.from_case("mountain", 2, b, fused, order=order) for b in (backend, serial)
        )
        run, expected = (sw.simulate(model, 0.25, **options) for model in (part, whole))
        assert sum(comm.allgather(part.grid.size)) == whole.grid.size
        fields = whole.backend.to_host(expected.y).reshape(4, -1)[:, part.grid.nodes]
        close(run.y[: 3 * part.grid.size], fields[:3].ravel(), wind_tolerance)
        close(run.y[3 * part.grid.size :], fields[3], tolerance)
        assert np.allclose(run.conservation(), expected.conservation(), rtol=0, atol=tolerance)


def errors_reach_every_rank():
    folder = Path(comm.bcast(tempfile.mkdtemp() if team.rank == 0 else None))
    model, last = sw.Model.from_case("mountain", 2, backend), team.rank == team.size - 1

    def fail(*arguments):
        raise OSError(28, "No space left on device")

    def raises(message, function, *arguments, **options):
        with pytest.raises((xpexp.XpexpError, OSError), match=message):
            function(*arguments, **options)

    raises("cannot write", sw.simulate, model, 0.1, output=folder / "absent" / "run.nc")
    raises("No space", sw.simulate, model, 0.1, callback=fail if last else None)
    raises("No space", sw.simulate, model, 0.1, progress=fail)
    raises("positive", sw.Model, sw.Grid(2), h=-1.0 if last else 1.0, backend=backend)
    write = RunFile._write
    for fatal in 0, 3, 30, 60:
        calls = itertools.count()
        RunFile._write = lambda *a, n=calls, k=fatal: (fail if next(n) == k else write)(*a)
        raises("No space", sw.simulate, model, 1, output=folder / f"{fatal}.nc", every=7200)
    RunFile._write = write
    sw.simulate(model, 0.1, output=folder / "run.nc")
    with open(folder / "run.nc") as held:
        if last:
            fcntl.flock(held, fcntl.LOCK_EX)
        comm.barrier()
        raises("another run", sw.resume, folder / "run.nc", 1, backend=backend)
    if team.rank == 0:
        shutil.rmtree(folder)


def many_backends():
    """Ranks drop theirs at different times. Those that are alive never share a communicator."""
    held, hook, seen = [], sys.excepthook, set()
    for k in range(60):
        other = xpexp.distributed()
        handle = other.team._comm.py2f()
        assert handle not in {each.team._comm.py2f() for each in (backend, *held)}
        assert other.team.everyone(k) == [k] * comm.size
        held = [*held, other][-1 - team.rank :]
        seen.add(handle)
    assert len(seen) <= comm.size + 2 and sys.excepthook is hook
    half = comm.Split(team.rank % 2)
    assert xpexp.distributed(comm=half).team.size == half.size


def one_rank_fails():
    v = np.full(len(mine), 1.0)
    xpexp.expmv(lambda x: 1 / 0 if team.rank == 1 else matvec(x), v, backend=backend)


for check in sys.argv[2:]:
    if check != "cuda-aware":
        globals()[check]()
if team.rank == 0:
    print("passed")
