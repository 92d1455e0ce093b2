"""Sends a batch to its solver, by way of its library if it has one."""

from ..backend.autodiff import Differentiable
from ..batch import BatchResult
from ..batch.ensemble import Ensemble
from ..batch.sweep import Sweep
from ..ode.call import IvpCall


def run_batch(library: Differentiable | None, call: IvpCall) -> BatchResult:
    is_sweep = call.A is not None
    if library is None:
        return Sweep(call).run() if is_sweep else Ensemble(call).run()
    from .ensemble import LibraryEnsemble
    from .sweep import LibrarySweep

    return (LibrarySweep if is_sweep else LibraryEnsemble)(library, call).result()
