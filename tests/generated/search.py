"""Look for silent misses: ``python -m tests.generated.search FIRST LAST``."""

import collections
import sys
import time
import warnings

import xpexp

from .actions import Action
from .batches import Batch
from .gradients import Gradient
from .odes import Ode
from .structures import structured


def problem(seed):
    if seed >= 100_000:
        return structured(seed)
    if seed >= 10_000:
        return Batch(seed)
    if seed % 5 == 0:
        return Gradient(seed)
    return (Ode if seed % 4 == 3 else Action)(seed)


def outcome(posed):
    """A kind and a detail.

    The kinds are "right", "silent miss", "refused", "beyond double precision" and "fault named".
    """
    with warnings.catch_warnings():
        warnings.simplefilter("error", xpexp.AccuracyWarning)
        try:
            excess = posed.excess()
        except (xpexp.ConvergenceError, xpexp.AccuracyWarning, xpexp.DerivativeError) as error:
            if posed.is_faulty:
                return "fault named", str(error)
            return "refused" if posed.is_answerable() else "beyond double precision", str(error)
        except Exception as error:
            error.add_note(f"on {posed.label}")
            raise
        finally:
            posed.inputs.check()
    return "right" if excess <= 1 else "silent miss", f"{excess:.2g} times the promise"


if __name__ == "__main__":
    counts = collections.Counter()
    for seed in range(*map(int, sys.argv[1:])):
        posed, start = problem(seed), time.perf_counter()
        kind, detail = outcome(posed)
        counts[kind] += 1
        if (seconds := time.perf_counter() - start) > 5 or kind in ("refused", "silent miss"):
            print(f"{seed}: {kind}, {posed.label}, {seconds:.1f} s: {detail[:150]}", flush=True)
    print(dict(counts))
    sys.exit(counts["silent miss"] > 0)
