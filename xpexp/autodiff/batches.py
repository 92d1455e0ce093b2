"""Sends a batch to its solver, by way of its library if it has one."""

import dataclasses

from ..backend.autodiff import Differentiable
from ..batch import BatchResult
from ..batch.ensemble import Ensemble
from ..batch.piecewise import PiecewiseSweep
from ..errors import DerivativeError
from ..ode.call import IvpCall
from ..ode.sampled import Sampled
from ..ode.systems.linear import terms_of


def run_batch(library: Differentiable | None, call: IvpCall) -> BatchResult:
    is_sweep = call.A is not None
    if is_sweep and not callable(call.A):
        call = _with_knots(library, call)
    if library is None:
        return PiecewiseSweep(call).run() if is_sweep else Ensemble(call).run()
    from .ensemble import LibraryEnsemble
    from .sweep import LibrarySweep

    return (LibrarySweep if is_sweep else LibraryEnsemble)(library, call).result()


def _with_knots(library: Differentiable | None, call: IvpCall) -> IvpCall:
    """A sweep takes `Sampled` as any function of t. No step may cross one of its knots."""
    samples = [f for _, f in terms_of(call.A) if isinstance(f, Sampled)]
    if library is not None and any(library.is_tracked(f.values) for f in samples):
        raise DerivativeError(
            "a batch has no derivative in the values of a Sampled; pass them in args= to a "
            "function of t, with their times in breaks="
        )
    knots = [t for f in samples if len(f.times) > 1 for t in f.times.tolist()]
    return dataclasses.replace(call, breaks=(*call.break_times, *knots)) if knots else call
