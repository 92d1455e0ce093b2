"""Sends a batch to its solver, by way of its library if it has one."""

import dataclasses
import functools
from typing import Any

from ..backend.autodiff import Differentiable
from ..batch import BatchResult
from ..batch.ensemble import Ensemble
from ..batch.piecewise import PiecewiseSweep
from ..linalg.convert import read_args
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
        call = _with_values_in_args(call)
    knots = [t for f in samples if len(f.times) > 1 for t in f.times.tolist()]
    return dataclasses.replace(call, breaks=(*call.break_times, *knots)) if knots else call


def _with_values_in_args(call: IvpCall) -> IvpCall:
    """There the sweep's rule finds them. The caller's own functions do not get them."""
    terms = terms_of(call.A)
    values = {j: f.values for j, (_, f) in enumerate(terms) if isinstance(f, Sampled)}

    def coefficient(j: int, f: Any, t: float, *args: Any) -> Any:
        return f._with_values(args[-1][j])(t) if j in values else f(t, *args[:-1])

    A = [
        matrix if f is None else (matrix, functools.partial(coefficient, j, f))
        for j, (matrix, f) in enumerate(terms)
    ]
    return dataclasses.replace(call, A=A, args=(*read_args(call.args), values))
