"""Look for silent misses: ``python -m tests.generated.search FIRST LAST``."""

import collections
import sys
import time
import warnings

import xpexp

from .actions import Action
from .odes import Ode


def problem(seed):
    return (Ode if seed % 4 == 3 else Action)(seed)


def outcome(posed):
    """One of "right", "refused", "beyond double precision" and "silent miss", and a detail."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", xpexp.AccuracyWarning)
        try:
            excess = posed.excess()
        except (xpexp.ConvergenceError, xpexp.AccuracyWarning) as error:
            return "refused" if posed.is_answerable() else "beyond double precision", str(error)
        except Exception as error:
            error.add_note(f"on {posed.label}")
            raise
    return "right" if excess <= 1 else "silent miss", f"{excess:.2g} times the promise"


if __name__ == "__main__":
    counts = collections.Counter()
    for seed in range(*map(int, sys.argv[1:])):
        posed, start = problem(seed), time.perf_counter()
        kind, detail = outcome(posed)
        counts[kind] += 1
        if (seconds := time.perf_counter() - start) > 5 or kind in ("refused", "silent miss"):
            print(f"{seed}: {kind}, {posed.label}, {seconds:.1f} s: {detail[:90]}", flush=True)
    print(dict(counts))
    sys.exit(counts["silent miss"] > 0)
