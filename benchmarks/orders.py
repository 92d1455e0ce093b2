"""Error against time for both orders in space, on the jet at day 6."""

import runpy
from pathlib import Path

import numpy as np
from common import report, save_figure, table, time_at_error

from xpexp import shallow_water as sw
from xpexp.shallow_water.analysis.plots import new_figure

LEVELS = {2: (5, 6, 7, 8), 6: (4, 5, 6)}


def measure(truth, order: int, level: int) -> list[float]:
    model = sw.Model.from_case("galewsky", level, order=order)
    # The error in space is the larger at these steps, so both orders take the same long ones.
    dt = min(7200 * 2.0 ** (6 - level), 10800)
    sw.simulate(model, dt / 86400, dt=dt)
    run, grid = sw.simulate(model, 6, dt=dt), model.grid
    true = truth("galewsky", 6, grid.lon, grid.lat)
    miss = model.fields(run.y).surface_height - true
    return [float(np.sqrt(grid.area @ miss**2 / (grid.area @ true**2))), run.stats.seconds]


if __name__ == "__main__":
    truth = runpy.run_path(str(Path(__file__).parents[1] / "tests/equipment/spectral.py"))[
        "surface_height"
    ]
    points = {order: [measure(truth, order, k) for k in LEVELS[order]] for order in LEVELS}
    axes = new_figure(6, 4.2).add_subplot(xlabel="seconds", ylabel="relative l2 error at day 6")
    rows = []
    for order, curve in points.items():
        axes.loglog(*np.transpose(curve)[::-1], "o-", label=f"order {order}")
        for level, (error, seconds) in zip(LEVELS[order], curve, strict=True):
            axes.annotate(f" level {level}", (seconds, error))
            matched = time_at_error(points[6], error) if order == 2 else None
            rows.append([order, level, f"{error:.1e}", seconds, matched and seconds / matched])
    axes.legend()
    save_figure(axes.figure, "orders")
    header = ["order", "level", "error", "seconds", "÷ order 6 at that error"]
    report("orders", table(header, rows), rows)
