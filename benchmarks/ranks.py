"""Two single-threaded MPI ranks against one at level 7, and a model of level 10 on many ranks."""

import json
import os
import shutil
import sys
from pathlib import Path

import numpy as np
from common import best_time, in_child, peak_megabytes, report, table

import xpexp
from xpexp import shallow_water as sw

LEVEL = 7
#: The model's assumed network: seconds a message, and bytes a second for each rank.
LATENCY, BANDWIDTH = 3e-6, 1e9


def measure() -> None:
    backend = xpexp.distributed()
    model, team = sw.Model.from_case("rossby_haurwitz", LEVEL, backend), backend.team
    sw.simulate(model, 0.05)
    before = np.array([team.reductions, team.messages, team.bytes_sent])
    stats = sw.simulate(model, 1).stats
    traffic = (np.array([team.reductions, team.messages, team.bytes_sent]) - before).tolist()
    times = [max(team.everyone(best_time(lambda: sw.simulate(model, 1), 1)[0])) for _ in range(3)]
    row = [team.size, min(times), max(team.everyone(peak_megabytes())), stats.matvecs, *traffic]
    if team.rank == 0:
        print(json.dumps(row))


def boundary(level: int, ranks: int) -> tuple[int, int, int]:
    """The most nodes, halo nodes and neighbouring ranks of any part, counted on the real split."""
    lattice = sw.Grid(level).lattice
    bounds = np.array([lattice.part(rank, ranks) for rank in range(ranks)])
    counts = []
    for first, stop in bounds:
        around = lattice.neighbours(np.arange(first, stop))
        halo = np.unique(around[(around < first) | (around >= stop)])
        counts.append(
            (stop - first, len(halo), len(np.unique(np.searchsorted(bounds[:, 1], halo, "right"))))
        )
    return tuple(np.max(counts, axis=0).tolist())


def main() -> None:
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    env = os.environ | {"XPEXP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    rows = [in_child("measure", launcher=[mpiexec, "-n", str(ranks)], env=env) for ranks in (1, 2)]
    threaded = in_child("measure", launcher=[mpiexec, "-n", "1"])[1]
    _, seconds, _, products, reductions, messages, _ = rows[1]
    # At one Courant number the steps, and so all counts, double with each level.
    more, (nodes, _, peers) = 2 ** (10 - LEVEL), boundary(LEVEL, 2)
    per_node, exchanges = seconds / products / nodes, messages / peers
    model = []
    for ranks in (16, 64, 256, 1024):
        nodes, halo, peers = boundary(10, ranks)
        compute = more * products * nodes * per_node
        halos = more * exchanges * (peers * LATENCY + 16 * halo / BANDWIDTH)
        sums = more * reductions * 2 * np.log2(ranks) * LATENCY
        total = compute + halos + float(sums)
        model.append([ranks, nodes, peers, 16 * halo, compute, halos, float(sums), compute / total])
    header = [
        "ranks",
        "seconds",
        "peak MB a rank",
        "products",
        "reductions",
        "messages",
        "bytes sent",
    ]
    columns = [
        "ranks",
        "nodes a rank",
        "messages an exchange",
        "bytes an exchange",
        "computing (s)",
        "halos (s)",
        "reductions (s)",
        "efficiency",
    ]
    text = (
        f"{table(header, rows)}\n\n"
        f"Two ranks are {rows[0][1] / rows[1][1]:.2f} times as fast as one. "
        f"One rank with all the threads takes {threaded:.2f} s."
        f"\n\nA model, not a measurement, of a day at level 10:\n\n{table(columns, model)}"
    )
    report("ranks", text, {"measured": rows, "model": model})


if __name__ == "__main__":
    measure() if len(sys.argv) > 1 else main()
