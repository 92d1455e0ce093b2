"""What the digital filter does to the divergence of a start from an analysis.

Usage: balance.py FILE NAME=VALUE ..., with the selection that `xpexp run --initial` would need.
"""

import sys

import numpy as np
from common import report, save_figure, table

from xpexp import shallow_water as sw
from xpexp.shallow_water.analysis.plots import new_figure


def divergence(model: sw.Model) -> np.ndarray:
    """The field at every half hour of two days."""
    return sw.simulate(model, 2, dt=1800, every=1800).to_xarray().divergence.values


if __name__ == "__main__":
    model = sw.Model.from_file(sys.argv[1], 5, dict(x.split("=") for x in sys.argv[2:]))
    axes, rows = new_figure(7, 3.2).add_subplot(xlabel="hours", ylabel="RMS divergence (1/s)"), []
    shares = model.grid.area / model.grid.area.sum()
    for name, start in ("as analysed", model), ("balanced", sw.balance(model)):
        field = divergence(start)
        axes.plot(np.arange(len(field)) / 2, np.sqrt(field**2 @ shares), label=name)
        hourly = field[2:] - field[:-2]
        rows.append([name, *(float(np.sqrt(np.mean(x**2 @ shares))) for x in (field, hourly))])
    axes.set_ylim(0)
    axes.legend()
    save_figure(axes.figure, "balance")
    report("balance", table(["start", "RMS divergence (1/s)", "its change in an hour"], rows), rows)
