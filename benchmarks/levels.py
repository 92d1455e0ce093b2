"""A day of Rossby-Haurwitz with the default settings at levels 6 to 8: time and memory a node."""

import json
import sys

import numpy as np
from common import best_time, in_child, peak_megabytes, recurrence_step, report, table
from race import REPEATS

from xpexp import shallow_water as sw


def measure(level: int) -> list[object]:
    model = sw.Model.from_case("rossby_haurwitz", level)
    sw.simulate(model, 0.01)
    runs, nodes = (sw.simulate(model, 1).stats for _ in range(REPEATS)), model.grid.size
    stats = min(runs, key=lambda stats: stats.seconds)
    megabytes = peak_megabytes()
    product = best_time(recurrence_step(model, np.float32)[0], 300)[0]
    in_run = stats.seconds / stats.matvecs
    return [
        level,
        4 * nodes,
        stats.seconds,
        stats.matvecs,
        1e9 * product / nodes,
        1e9 * in_run / nodes,
        megabytes,
    ]


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(measure(int(sys.argv[1]))))
    else:
        rows = [in_child(level) for level in (6, 7, 8)]
        header = [
            "level",
            "unknowns",
            "seconds",
            "products",
            "ns a node: product",
            "ns a node: run ÷ products",
            "peak MB",
        ]
        report("levels", table(header, rows), rows)
