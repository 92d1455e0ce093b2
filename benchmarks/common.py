"""Timing, tables and the folder of results that the benchmarks share."""

import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

import xpexp
from xpexp import shallow_water as sw
from xpexp.backend import Term

RESULTS = Path(__file__).parents[1] / "results"


def best_time(job: Callable[[], Any], repeats: int = 5) -> tuple[float, Any]:
    """The shortest of several runs, and the result."""
    times: list[float] = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = job()
        times.append(time.perf_counter() - start)
    return min(times), result


def peak_megabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # Linux's ru_maxrss starts from the parent's peak
        return float(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def in_child(*arguments: Any, launcher: Sequence[str] = (), **options: Any) -> Any:
    """Run this script again in a new process, and read the JSON that it prints."""
    command = [*launcher, sys.executable, sys.argv[0], *map(str, arguments)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE, **options).stdout)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def cell(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
        return "–" if value is None else str(value)

    lines = [header, ["---"] * len(header), *([cell(value) for value in row] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def hardware() -> str:
    return xpexp.get_backend("numpy").describe()


def report(name: str, text: str, data: Any) -> None:
    RESULTS.mkdir(exist_ok=True)
    text = f"{hardware()}. NumPy {np.__version__}, SciPy {scipy.__version__}.\n\n{text}\n"
    (RESULTS / f"{name}.md").write_text(text)
    (RESULTS / f"{name}.json").write_text(json.dumps({"hardware": hardware(), "results": data}))
    print(text)


def save_figure(figure: Any, name: str) -> None:
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(RESULTS / f"{name}.png", dpi=80)


def time_at_error(points: Sequence[Sequence[float]], error: float) -> float | None:
    """From (error, time) points: the least time, along the curve, to be within `error`."""
    times = [t for e, t in points if e <= error]
    for (e0, t0), (e1, t1) in zip(points, points[1:], strict=False):  # noqa: RUF007
        if e1 <= error < e0:
            times.append(t0 * (t1 / t0) ** (np.log(e0 / error) / np.log(e0 / e1)))
    return float(min(times)) if times else None


def reference_states(case: str, level: int, days: int, damping: str = "surface") -> np.ndarray:
    """A state a day from exprb53 with short steps in float64. They are kept on disk."""
    path = RESULTS / f"reference-{case}-{level}-{damping}.npy"
    if not path.exists() or len(np.load(path, mmap_mode="r")) <= days:
        states: list[np.ndarray] = []
        dt = min(600 * 2.0 ** (6 - level), 800)
        options = {"precision": "double", "every": 86400, "callback": lambda t, y: states.append(y)}
        model = sw.Model.from_case(case, level, damping=damping)
        sw.simulate(model, days, "exprb53", dt, **options)
        RESULTS.mkdir(exist_ok=True)
        np.save(path.with_suffix(".part.npy"), states)
        path.with_suffix(".part.npy").replace(path)
    return np.load(path)


def rough(size: int) -> np.ndarray:
    """A vector with weight on every mode."""
    return 1 + np.cos(np.arange(size) ** 2.0)


def square(side: int) -> tuple[Any, Any]:
    """The 5-point Dirichlet Laplacian and the central ∂x + ∂y on the unit square."""
    shape, inverse = (side, side), side + 1.0
    second = scipy.sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=shape) * inverse**2
    first = scipy.sparse.diags_array([-0.5, 0.5], offsets=[-1, 1], shape=shape) * inverse
    laplacian, slope = (scipy.sparse.kronsum(x, x, format="csr") for x in (second, first))
    return laplacian, slope


def recurrence_step(model: sw.Model, dtype: type) -> tuple[Callable[[], Any], int]:
    """One fused Chebyshev step with two sums, as in a run, and the bytes that it must move."""
    backend, equations = model.backend, model._discrete.fused
    kernels = equations.single if dtype is np.float32 else equations.double
    state = equations.pack(model.y0)
    flow = equations.flow(kernels, state)[0]
    with backend.working():  # which aligns them, as in a run
        x, previous = (backend.combine([1], [state], dtype) for _ in range(2))
        sums = backend.multiples(np.ones(2, dtype), x)
    term = Term(1.0, 0.5, 0.5, sums, backend.asarray(np.full(2, 1e-9, dtype)))
    # First pass: x, three weights, the area and L x. Second: the geometry, the flow, x and L x
    # read, and the next vector and two sums read and written.
    values = (4 + 3 + 1 + 4) + (16 + 5 + 4 + 4 + 2 * 12)
    size = values * model.grid.size * np.dtype(dtype).itemsize
    return lambda: kernels.stencil.sweep(flow, x, previous, term, False), size
