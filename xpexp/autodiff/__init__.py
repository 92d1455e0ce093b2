"""Derivatives of the solvers, for any library that has automatic differentiation.

No adaptive iteration is differentiated. Each rule solves the adjoint or the tangent problem with
the same solvers, and a backend only makes the rules known to its library. `phi` and `runs` choose
between a rule and a plan of `traced`, and are imported once such a library's arrays are met.
"""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._lazy import from_the_api
from ..backend import get_backend
from ..backend.autodiff import Differentiable, is_inside_jax_trace
from ..backend.registry import home_of, same_place
from ..errors import InputError
from ..linalg.operators import Diagonal
from ..ode.call import IvpCall
from ..ode.sampled import Sampled
from ..phi.call import PhiCall

__getattr__ = from_the_api(__name__, "expmv", "phiv", "propagate", "solve_ivp")

#: Until one of these has been imported, no input can be one of its arrays.
_LIBRARIES = "torch", "jax"


def library_of(call: PhiCall | IvpCall, leading: tuple[object, ...]) -> Differentiable | None:
    """The one that the call names, or that of the `leading` inputs and of any that is tracked."""
    if call.backend is not None:
        named = get_backend(call.backend)
        # Over several ranks the arrays are used as they are, and a tracked one is refused.
        return named if isinstance(named, Differentiable) and named.team.size == 1 else None
    if not any(name in sys.modules for name in _LIBRARIES):
        return None
    homes = [home for _, home in _owned(leading)]
    homes += [home for x, home in _owned(vars(call)) if home.is_tracked(x)]
    for home in homes:
        if not same_place(home, homes[0]):
            raise InputError(
                f"the inputs are on different devices ({homes[0].name} {homes[0].device} and "
                f"{home.name} {home.device}); move them to one"
            )
    return homes[0] if homes else None


def arrays_of(call: PhiCall | IvpCall) -> list[object]:
    """Those of any such library among its inputs, and its `args`, which may hide more."""
    return [*(x for x, _ in _owned(vars(call))), call.args]


def library_in_closures(call: PhiCall | IvpCall, batch: bool = False) -> Differentiable | None:
    """For a call on plain arrays. Inside a trace of JAX's, its functions may still hold tracers."""
    if call.backend is not None or not is_inside_jax_trace():
        return None
    from .closures import holds_tracked

    library: Any = get_backend("jax")
    return library if holds_tracked(library, call, batch) else None


def _owned(x: object) -> Iterator[tuple[object, Differentiable]]:
    """Each array of such a library in nested containers, and its backend."""
    if isinstance(x, list | tuple | dict):
        for entry in x.values() if isinstance(x, dict) else x:
            if not isinstance(entry, float | int | str | np.ndarray | None):
                yield from _owned(entry)
    elif isinstance(x, Diagonal):
        yield from _owned([x.d])
    elif isinstance(x, Sampled):
        yield from _owned([x.values])
    else:
        home = home_of(x)
        if isinstance(home, Differentiable):
            yield x, home
