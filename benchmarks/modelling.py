"""What a forcing, the tangent and the adjoint cost, in unforced forecasts of the same day."""

import numpy as np
from common import best_time, report, table

from xpexp import shallow_water as sw

DAY = 86400.0
#: The order and the level.
GRIDS = (2, 4), (2, 5), (2, 6), (6, 4), (6, 5)


def measure(order: int, level: int) -> list[object]:
    model = sw.Model.from_case("rossby_haurwitz", level, order=order)
    grid = model.grid
    source = model.state(h=1e-4 * np.cos(grid.lat) * np.sin(grid.lon))

    def relaxation(t: float, y: np.ndarray) -> np.ndarray:
        return (model.y0 - y) / (10 * DAY) + np.cos(4 * np.pi * t / DAY) * source

    def drag(t: float, y: np.ndarray) -> np.ndarray:
        *wind, h = y.reshape(4, -1)
        return np.append(-1e-3 * np.linalg.norm(wind, axis=0) / h * wind, 0 * h)

    flow = sw.linearise(model)
    lean = sw.linearise(model, memory=0)
    x, w = np.random.default_rng(0).normal(size=(2, model.y0.size))
    relaxed, dragged = (model.replace(forcing=f) for f in (relaxation, drag))
    jobs = [
        lambda: sw.simulate(model),
        lambda: sw.simulate(relaxed),
        lambda: sw.simulate(dragged),
        lambda: sw.linearise(model),
        lambda: flow.matvec(x),
        lambda: flow.rmatvec(w),
        lambda: lean.rmatvec(w),
    ]
    # The jobs take turns, so that a slow spell of the machine falls on them all.
    rounds = 8 if level < 5 else 2
    times = np.min([[best_time(job, 1)[0] for job in jobs] for _ in range(rounds)], axis=0)
    miss = abs(w @ flow.matvec(x) / (flow.rmatvec(w) @ x) - 1)
    return [order, level, times[0], *(times[1:] / times[0]), f"{miss:.0e}"]


if __name__ == "__main__":
    rows = [measure(order, level) for order, level in GRIDS]
    header = ["order", "level", "forecast (s)", "relaxation and a tide", "quadratic drag"]
    header += ["linearise", "tangent", "adjoint", "adjoint from checkpoints", "dot-product test"]
    report("modelling", table(header, rows), rows)
