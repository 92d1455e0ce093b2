"""One day of Rossby-Haurwitz at level 6 with exprb42 at 2880 s, on both paths.

The yardstick is one SciPy CSR product with the assembled Jacobian. It is timed between the runs,
and each figure is a ratio of shortest times.
"""

import json
import os
import subprocess
import sys
import tempfile

import numpy as np
from common import (
    best_time,
    in_child,
    peak_megabytes,
    recurrence_step,
    reference_states,
    report,
    table,
)

import xpexp
from xpexp import shallow_water as sw

PATHS = {
    "tuned": (True, {}),
    "tuned, float64 products": (True, {"precision": "double"}),
    "reference": (False, {"phi": "phipm"}),
}


def job(model: sw.Model, **options: str) -> sw.Run:
    return sw.simulate(model, 1, "exprb42", 2880, **options)


def bandwidth(megabytes: float) -> float:
    """GB/s of a threaded y += a x on arrays of this total size."""
    backend, (x, y) = xpexp.get_backend("numpy"), np.ones((2, int(megabytes * 1e6 / 16)))
    weights = np.array([0.5, 1])
    with backend.working():
        seconds = best_time(lambda: backend.accumulate(x[None], 0, weights, y), 40)[0]
    return 3 * x.nbytes / seconds / 1e9


def start_up() -> list[list[object]]:
    """The whole command for a run of one step, with no grid in the cache and with one."""
    command = [sys.executable, "-m", "xpexp", "run", "galewsky", "--days", str(1 / 24)]
    with tempfile.TemporaryDirectory() as folder:
        env = os.environ | {"XPEXP_CACHE_DIR": folder}

        def launch() -> None:
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL, env=env)

        return [["cold", best_time(launch, 1)[0]], ["warm", best_time(launch, 5)[0]]]


def main() -> None:
    truth = reference_states("rossby_haurwitz", 6, 1)[1]
    tuned = sw.Model.from_case("rossby_haurwitz")
    matrix = tuned.jacobian_matrix(0, tuned.y0)
    matrix.eliminate_zeros()
    assert matrix.indices.dtype == np.int32
    yardstick, rows = np.inf, []
    for name, (fused, options) in PATHS.items():
        model, times = sw.Model.from_case("rossby_haurwitz", fused=fused), []
        sw.simulate(model, 0.1, **options)
        for _ in range(15 if fused else 2):
            yardstick = min(yardstick, best_time(lambda: matrix @ tuned.y0, 20)[0])
            seconds, run = best_time(lambda: job(model, **options), 1)  # noqa: B023
            times.append(seconds)
        error = model.error_norms(run.y, truth).linf
        rows.append(
            [name, min(times), float(np.median(times)), run.stats.matvecs, error, in_child(name)]
        )
    rows = [
        [name, best, best / yardstick, median / yardstick, *rest]
        for name, best, median, *rest in rows
    ]
    step, moved = recurrence_step(tuned, np.float32)
    seconds = best_time(step, 3000)[0]
    rate, cached, memory = moved / seconds / 1e9, bandwidth(8), bandwidth(800)
    start = start_up()
    header = ["path", "seconds", "yardsticks", "median run", "products", "time error", "peak MB"]
    text = (
        f"Yardstick: {yardstick * 1e3:.2f} ms for {matrix.nnz:,} entries.\n\n"
        f"{table(header, rows)}\n\n"
        f"A fused float32 step takes {seconds * 1e6:.0f} µs and moves {rate:.0f} GB/s: "
        f"{rate / memory:.0%} of main memory's {memory:.0f} GB/s, and {rate / cached:.0%} of the "
        f"{cached:.0f} GB/s on 8 MB of data.\n\n{table(['start', 'seconds'], start)}"
    )
    report("headline", text, {"yardstick": yardstick, "paths": rows, "start": start})


if __name__ == "__main__":
    if len(sys.argv) > 1:
        fused, options = PATHS[sys.argv[1]]
        job(sw.Model.from_case("rossby_haurwitz", fused=fused), **options)
        print(json.dumps(peak_megabytes()))
    else:
        main()
