"""A race at equal error: each solver's time at the loosest tolerance that meets the target."""

import contextlib
import math
import signal
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from common import best_time, table

#: A solver takes a tolerance and returns the final state, or None if it failed.
Solver = Callable[[float], Any]

#: Half-decades. Every solver climbs the same ladder.
TOLERANCES = 10 ** -np.arange(2, 12.1, 0.5)
REPEATS = 3


@contextlib.contextmanager
def _deadline(seconds: float) -> Iterator[None]:
    def expire(*_: Any) -> None:
        raise TimeoutError

    signal.signal(signal.SIGALRM, expire)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def times_to(
    targets: Sequence[float],
    solve: Solver,
    error: Callable[[Any], float],
    patience: float,
    loosest: float,
) -> list[float | None]:
    """Seconds for each target, or None where a run would take longer than `patience`."""
    times: list[float | None] = []
    for tolerance in TOLERANCES[1.01 * loosest >= TOLERANCES].tolist():
        try:
            with _deadline(patience), warnings.catch_warnings(action="ignore"):
                y = solve(tolerance)
        except TimeoutError:
            break
        except (ArithmeticError, RuntimeError, ValueError):  # a miss at this tolerance
            continue
        while y is not None and len(times) < len(targets) and error(y) <= targets[len(times)]:
            with warnings.catch_warnings(action="ignore"):
                times.append(best_time(lambda t=tolerance: solve(t), REPEATS)[0])
        if len(times) == len(targets):
            break
    return times + [None] * (len(targets) - len(times))


def race(
    name: str,
    solvers: Mapping[str, Solver],
    error: Callable[[Any], float],
    targets: Sequence[float],
    patience: float = 15,
    loosest: float = 1e-2,
) -> list[dict[str, Any]]:
    """One row for each target."""
    times = {
        who: times_to(targets, solve, error, patience, loosest) for who, solve in solvers.items()
    }
    return [
        {"problem": name, "error": f"{target:.0e}", **{who: times[who][i] for who in solvers}}
        for i, target in enumerate(targets)
    ]


def relative_to(truth: np.ndarray) -> Callable[[Any], float]:
    return lambda y: float(np.linalg.norm(np.ravel(y) - truth.ravel()) / np.linalg.norm(truth))


def summary(rows: list[dict[str, Any]], peers: Sequence[str]) -> str:
    """The table, with the best of `peers` over xpexp in each row: above 1, xpexp is faster."""
    for row in rows:
        row["peer ÷ xpexp"] = min(row[who] or math.inf for who in peers) / (
            row["xpexp"] or math.inf
        )
    leads = [row["peer ÷ xpexp"] for row in rows]
    mean = math.prod(leads) ** (1 / len(leads))
    lines = table(list(rows[0]), [list(row.values()) for row in rows])
    return f"{lines}\n\nGeometric mean {mean:.2f}, least {min(leads):.2f}."
